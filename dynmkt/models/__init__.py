"""What a model is, and the catalogue."""

from dynmkt.models.blocks import ARIMA, Cycle, Goodwill, Level, Regression, Season, Trend
from dynmkt.models.bsts import BSTS
from dynmkt.models.drifting import DriftingVAR
from dynmkt.models.factors import DynamicFactor, Hierarchy
from dynmkt.models.inputs import Inputs
from dynmkt.models.model import Model
from dynmkt.models.nerlove_arrow import NerloveArrow
from dynmkt.models.parameter import Parameter
from dynmkt.models.regimes import MarkovSwitching
from dynmkt.models.response import Response
from dynmkt.models.state import State
from dynmkt.models.stocks import Awareness, ContinuousGoodwill, DelayedForgetting, Synergy
from dynmkt.models.structural import Structural
from dynmkt.models.varmax import VARMAX

__all__ = [
    "ARIMA",
    "BSTS",
    "VARMAX",
    "Awareness",
    "ContinuousGoodwill",
    "Cycle",
    "DelayedForgetting",
    "DriftingVAR",
    "DynamicFactor",
    "Goodwill",
    "Hierarchy",
    "Inputs",
    "Level",
    "MarkovSwitching",
    "Model",
    "NerloveArrow",
    "Parameter",
    "Regression",
    "Response",
    "Season",
    "State",
    "Structural",
    "Synergy",
    "Trend",
]
