"""The asv suite. It uses the public API alone, so that it runs on every released commit."""
