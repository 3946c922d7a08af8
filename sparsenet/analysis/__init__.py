"""One module for each command that goes beyond the stationary distribution."""
