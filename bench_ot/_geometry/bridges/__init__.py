"""The squared cost in up to three dimensions, swept through a lattice in linear time."""
