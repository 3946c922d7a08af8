"""Simulated paths of a model."""
