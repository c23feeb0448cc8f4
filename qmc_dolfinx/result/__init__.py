"""What an estimate returns, and its summary in tables."""
