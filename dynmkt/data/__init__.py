"""From files and frames to one validated panel of arrays."""

from dynmkt.data.formats.files import read

__all__ = ["read"]
