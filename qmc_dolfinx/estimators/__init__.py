"""Which terms to sample for a request, and when to stop."""
