"""Estimators, and the sharing of their blocks of points among ranks."""
