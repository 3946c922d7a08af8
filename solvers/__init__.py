"""Algorithms on any Markov chain. Knows no queues, and never sees a closed form."""
