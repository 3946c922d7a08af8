"""Turning what a user gave into a checked model, matrix, start, target or reward."""
