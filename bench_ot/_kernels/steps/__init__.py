"""The inner loops of the solvers whose steps are too short for Python."""
