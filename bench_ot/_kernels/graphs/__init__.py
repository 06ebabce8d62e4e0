"""Shortest paths and spanning forests on the arcs of a graph."""
