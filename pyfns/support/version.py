"""The version of pyfns."""

__version__ = "0.1.0"
