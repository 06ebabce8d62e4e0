"""A fast Gauss transform: the squared cost in up to three dimensions, in linear time."""
