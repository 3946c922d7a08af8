"""Choosing a finite set of states for a model, and estimating what leaving the rest out costs."""
