"""The reduced model and its training."""
