"""Multigrid on a lattice for the stationary distribution, with no stored matrix.

`core.sparse.stencils` describes the layout: the states along one axis make a line, which is cut
into blocks of eight lanes.
"""
