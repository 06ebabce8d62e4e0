"""Keeps a user's solver from carrying work between runs, or doing it while it is not timed."""
