"""The linear algebra of Newton's steps and of the coarse correction."""
