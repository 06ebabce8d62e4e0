"""Outside libraries as contestants."""
