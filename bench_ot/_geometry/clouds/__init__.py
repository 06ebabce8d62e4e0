"""Costs between clouds of points."""
