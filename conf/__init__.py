"""Hydra configuration groups, shipped as ``torchbci.conf``."""
