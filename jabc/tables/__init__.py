"""The reader for tables of observed data."""

from jabc.tables._read import read_table
from jabc.tables._table import Table

__all__ = ["Table", "read_table"]
