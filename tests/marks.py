import pytest


def slow(*values):
    """A case that `make test` leaves to `make test-slow`, mostly for what it would compile."""
    return pytest.param(*values, marks=pytest.mark.slow)
