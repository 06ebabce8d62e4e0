"""Costs between the points of a regular grid."""
