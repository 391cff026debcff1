"""Compiled CPU twins of sequential loops. Internal: `torchbci.functional` defines the results."""
