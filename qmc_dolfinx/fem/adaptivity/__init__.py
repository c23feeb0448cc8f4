"""Meshes made for the problem: where they need cells, and what error they leave."""
