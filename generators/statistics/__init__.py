"""Sums over a distribution on listed states: marginals, counters' rates and measures."""
