"""Decides which summands to sample for a request, and when to stop."""
