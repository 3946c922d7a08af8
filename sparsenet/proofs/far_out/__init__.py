"""Proofs of what becomes of a path that is far out: whether it can reach a target, and how often.

`boxes` finds sets that are never left, `transience` bounds the chance of a return by a
supermartingale, and `null_recurrence` shows that a return is sure but has no mean.
"""
