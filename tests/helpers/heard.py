"""The warnings that some work gives."""

import warnings
from contextlib import contextmanager

from pyfns.errors import PyfnsWarning


@contextmanager
def silence(about=""):
    """Fail on any warning of ours that has these words."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    assert not [
        str(w.message) for w in caught if issubclass(w.category, PyfnsWarning) and about in str(w.message)
    ]
