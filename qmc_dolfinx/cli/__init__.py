"""Commands, study files, examples and terminal output."""
