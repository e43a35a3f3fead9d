import pytest


def slow(*values):
    """A case that `make test` leaves to `make test-slow`, for what it would compile or run."""
    return pytest.param(*values, marks=pytest.mark.slow)
