"""Simplicial meshes with named regions and boundaries."""
