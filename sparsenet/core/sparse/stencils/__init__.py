"""Chains on a lattice, held as stencils: blocks of eight states that share rows of rates."""
