"""Costs: their public classes, the geometries behind those, and the operators that sweep them."""
