"""The questions that are solved on a finite chain, whichever source it came from."""
