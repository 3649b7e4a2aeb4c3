"""What every room shares: errors, checks, options, ranks, and a model with its time step."""
