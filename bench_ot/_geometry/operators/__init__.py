"""Ways to apply exp(-C / eta) exactly, at any eta."""
