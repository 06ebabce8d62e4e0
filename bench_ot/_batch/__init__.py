"""Many transport problems at once: whole solves in a kernel, and the driver for the rest."""
