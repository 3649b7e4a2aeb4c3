"""Shared infrastructure: errors, input checks, options, MPI, threads, files and compiling C."""
