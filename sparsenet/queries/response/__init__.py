"""Response times: the stay of one tagged customer in a queueing network."""
