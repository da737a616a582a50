"""The parts that add up to a `Structural` model."""

from dynmkt.models.blocks.arima import ARIMA
from dynmkt.models.blocks.auto import Auto
from dynmkt.models.blocks.block import Block, Scope
from dynmkt.models.blocks.goodwill import Goodwill
from dynmkt.models.blocks.regression import Regression
from dynmkt.models.blocks.trends import Level, Trend
from dynmkt.models.blocks.waves import Cycle, Season

__all__ = [
    "ARIMA",
    "Auto",
    "Block",
    "Cycle",
    "Goodwill",
    "Level",
    "Regression",
    "Scope",
    "Season",
    "Trend",
]
