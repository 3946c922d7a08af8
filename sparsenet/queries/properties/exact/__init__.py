"""Rational arithmetic, for the comparisons that doubles leave open."""
