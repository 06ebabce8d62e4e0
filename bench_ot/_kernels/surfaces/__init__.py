"""Loops over a triangle mesh: geodesic distances, and the steps of its heat kernel."""
