"""Exact barycenters by interior points."""
