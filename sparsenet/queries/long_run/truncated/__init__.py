"""The long-run law of a model on a truncation, whose states grow until it is accurate."""
