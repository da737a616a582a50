"""From files and frames to one validated panel of arrays."""

from dynmkt.data.formats.files import read
from dynmkt.data.provinces import demo_data
from dynmkt.data.shop import demo_mix_data

__all__ = ["demo_data", "demo_mix_data", "read"]
