"""Costs that are given entry by entry, as dense or sparse matrices."""
