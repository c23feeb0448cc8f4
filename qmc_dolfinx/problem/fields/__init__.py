"""The random field and its modes."""
