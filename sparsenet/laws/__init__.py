"""Probability laws of a chain's state, and the statistics that are read from any of them."""
