"""The kinds of model in which every customer has a server of its own, and their shared parts."""
