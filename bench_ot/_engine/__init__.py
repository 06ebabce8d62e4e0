"""The driver that runs solvers, the referee that scores them, and their results."""
