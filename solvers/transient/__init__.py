"""Distributions in time, and the action of a matrix exponential."""
