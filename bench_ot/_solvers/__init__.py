"""The solvers, by family. Each method is in the file of its name."""
