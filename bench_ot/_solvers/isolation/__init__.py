"""Keeps the runs of a user's solver apart, and its work on the clock."""
