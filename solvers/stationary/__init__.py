"""The stationary distribution, of irreducible chains and of all others."""
