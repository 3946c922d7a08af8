"""The leaf that generators and solvers share: errors, ranks, row blocks and compilation."""
