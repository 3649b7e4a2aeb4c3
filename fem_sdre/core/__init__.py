"""What every layer shares: errors, checks, ranks and the interface of a model."""
