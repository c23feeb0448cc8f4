"""The reduced model, which stands in for the full one in most samples, and its training."""
