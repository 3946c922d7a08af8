"""Means along a chain's paths: costs until it stops, and Poisson's equation."""
