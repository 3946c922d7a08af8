"""Means along a chain's paths: first passage, Poisson's equation and asymptotic variances."""
