"""Families that were written after the code, to test it unseen."""
