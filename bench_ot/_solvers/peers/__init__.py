"""Adapters that run other libraries as solvers."""
