"""Evaluates summands at randomised points on all ranks, and keeps the sums in a ledger."""
