"""Sums of terms over randomised points, kept in a ledger."""
