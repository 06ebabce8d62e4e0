"""The squared geodesic distance between the vertices of a triangle mesh."""
