"""Errors, files and compiled code: what every other package leans on."""
