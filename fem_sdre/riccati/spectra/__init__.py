"""The rightmost eigenvalues of a large sparse pencil, with evidence that none is missing."""
