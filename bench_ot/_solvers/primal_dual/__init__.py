"""Accelerated methods on the dual in both potentials, or on a saddle point."""
