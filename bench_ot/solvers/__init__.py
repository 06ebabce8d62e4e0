"""The solver interface, the registry, and one method a file."""
