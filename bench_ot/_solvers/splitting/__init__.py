"""Operator splitting for the linear programme at eta = 0, on dense plans."""
