"""Fixtures for all tests: the mesh and the data on which R's values were recorded."""

import signal
import sys
from pathlib import Path

import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

import pyfns
from pyfns.errors import Message


def pytest_make_parametrize_id(val, argname):
    """Archives hold the time at which they were made, and parallel workers must agree on every test's name."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """Test files run side by side, where BLAS threads that spin while they wait slow everything down."""
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture(autouse=True)
def _messages_keep_their_parts(monkeypatch):
    """An f-string would fix a message in Python's spelling, for the shell and R too."""

    def refuse(message, spec):
        ours = sys._getframe(1).f_globals["__name__"].startswith("pyfns.")
        assert not ours or all(isinstance(piece, str) for piece in message.pieces), "Use + or msg() here."
        return format(str(message), spec)

    monkeypatch.setattr(Message, "__format__", refuse)


@pytest.fixture(scope="session", autouse=True)
def _ctrl_c_is_heard():
    """A background job ignores it, and so would the processes that the tests start."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def recorded():
    return Path(__file__).parent / "data"


@pytest.fixture(scope="session")
def small_mesh(recorded):
    return pyfns.read_mesh(recorded / "small_mesh.rds")


@pytest.fixture(scope="session")
def small_obs(recorded):
    """200 rows of x, y, depth and z. Do not change it in place."""
    return pd.read_csv(recorded / "small_obs.csv")
