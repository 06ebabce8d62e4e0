"""The cost between the nodes of a graph: a power of the length of the shortest path."""
