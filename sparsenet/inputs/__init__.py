"""From what a user gave to a checked model, chain, start, target or reward."""
