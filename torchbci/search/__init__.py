"""Cross-validated search over a grid, as batched tensor computation."""
