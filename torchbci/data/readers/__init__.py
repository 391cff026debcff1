"""Readers by file format. Each returns recordings whose labels are the file's own event codes."""
