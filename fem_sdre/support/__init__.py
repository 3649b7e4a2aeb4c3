"""Errors, checks, options, MPI ranks, threads, atomic files and building C."""
