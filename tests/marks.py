import pytest


def slow(*values):
    """One set of a test's parameters, left to `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)
