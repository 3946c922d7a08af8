"""From models to sparse matrices. Knows queues; solves nothing."""
