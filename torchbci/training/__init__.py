"""Gradient descent, run by Lightning: of one model, or of many networks as one batch."""
