"""Models, and the Markov chains that they generate."""
