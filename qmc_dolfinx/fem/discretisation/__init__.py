"""A problem on one mesh with one degree: its linear system, its solver and its size."""
