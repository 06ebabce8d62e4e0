"""The fast Gauss transform, which sweeps the squared cost in up to 3-D in linear time."""
