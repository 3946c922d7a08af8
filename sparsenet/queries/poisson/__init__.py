"""Poisson's equation of a reward, and the asymptotic variance of its time average."""
