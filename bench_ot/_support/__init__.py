"""Small helpers that do not depend on optimal transport."""
