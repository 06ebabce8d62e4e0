"""Small helpers that know nothing of transport."""
