"""Costs: dense matrices, grids and point clouds, behind the same few operations."""
