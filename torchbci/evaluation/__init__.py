"""Protocols, metrics, the per-subject runner and result files."""
