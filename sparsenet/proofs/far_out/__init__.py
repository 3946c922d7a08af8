"""Proofs of what becomes of a path that is far out: whether it can reach a target, and how often.

`boxes` finds sets that are never left, and `steps` lists the moves far from the target.
`returning` bounds the chance of a return by a `geometric` supermartingale or one of `powers`.
`null_recurrence` shows that a return is sure but has no mean.
"""
