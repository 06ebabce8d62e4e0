"""Costs between point clouds."""
