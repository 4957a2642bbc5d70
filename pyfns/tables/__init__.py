"""The files of the command line: tables as people really save them, and predictions."""

from pyfns.tables.reading import read_table
from pyfns.tables.writing import check_output, write_table

__all__ = ["check_output", "read_table", "write_table"]
