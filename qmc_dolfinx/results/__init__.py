"""What an estimate returns, and its tables, figures and reports."""
