"""Chains that run until they are stopped: their solver, and first passages."""
