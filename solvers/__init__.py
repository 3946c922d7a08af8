"""Numerical methods for any finite Markov chain. They know nothing of queues or product forms.

Rows are spread over the ranks of a `Comm`, and a vector is this rank's part unless a docstring says
otherwise. A function that is "collective" must be called by all the ranks together. A distance
between distributions is in total variation, which is half the L1 distance.
"""
