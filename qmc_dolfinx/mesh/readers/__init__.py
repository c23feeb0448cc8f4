"""Mesh files, read into arrays."""
