"""File readers and writers, and the named problem families."""
