"""What every other folder may use: errors, options, ranks, row blocks and compilation."""
