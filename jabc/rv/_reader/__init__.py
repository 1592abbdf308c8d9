"""From files as observers keep them to `Data`."""

from jabc.rv._reader.read import read

__all__ = ["read"]
