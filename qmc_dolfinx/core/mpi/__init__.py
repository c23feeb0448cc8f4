"""Ranks, the sharing of work among them, and what their launcher does."""
