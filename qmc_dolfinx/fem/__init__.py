"""Solves a problem's stages by finite elements, behind the model that users create."""
