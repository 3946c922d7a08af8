"""What every other folder may use: errors, options, chains, ranks, sparse rows and kernels."""
