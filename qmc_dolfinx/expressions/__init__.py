"""Users' expressions and selections, in UFL and at points."""
