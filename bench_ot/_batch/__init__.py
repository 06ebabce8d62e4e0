"""Many transport problems at once: the small kernel solves what it can, and the driver the rest."""
