"""From files and frames to one validated panel of arrays."""

from dynmkt.data.formats.files import read
from dynmkt.data.provinces import demo_data

__all__ = ["demo_data", "read"]
