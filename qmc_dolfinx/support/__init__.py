"""Errors, files, memory and compiled code: what every other layer leans on."""
