"""A model's results as its parameters vary: on a grid, or in search of the best."""
