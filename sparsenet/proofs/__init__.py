"""Proofs about a model on its whole infinite set of states. `docs/accuracy.md` has the theorems."""


class NoProofError(Exception):
    """The message says why an argument does not go through. It never reaches the user as such."""
