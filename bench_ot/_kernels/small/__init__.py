"""Complete solves of small transport problems, one or many at a time."""
