"""What a model is, and the catalogue."""

from dynmkt.models.bass import Bass
from dynmkt.models.bass_variants import GeneralizedBass, Segments
from dynmkt.models.blocks import ARIMA, Cycle, Goodwill, Level, Regression, Season, Trend
from dynmkt.models.bsts import BSTS
from dynmkt.models.covariate import ForecastCovariate
from dynmkt.models.drifting_var import DriftingVAR
from dynmkt.models.factors import DynamicFactor, Hierarchy
from dynmkt.models.inputs import Inputs
from dynmkt.models.joined import drifting
from dynmkt.models.mix import MarketingMix
from dynmkt.models.model import Model
from dynmkt.models.nerlove_arrow import NerloveArrow
from dynmkt.models.nonlinear import NonlinearModel
from dynmkt.models.parameter import Parameter
from dynmkt.models.regimes import MarkovSwitching
from dynmkt.models.response import Response
from dynmkt.models.shares import Brands, Duopoly, Sethi, VidaleWolfe
from dynmkt.models.state import State
from dynmkt.models.stocks import Awareness, ContinuousGoodwill, DelayedForgetting, Synergy
from dynmkt.models.structural import Structural
from dynmkt.models.varmax import VARMAX
from dynmkt.models.wearout import Wearout

__all__ = [
    "ARIMA",
    "BSTS",
    "VARMAX",
    "Awareness",
    "Bass",
    "Brands",
    "ContinuousGoodwill",
    "Cycle",
    "DelayedForgetting",
    "DriftingVAR",
    "Duopoly",
    "DynamicFactor",
    "ForecastCovariate",
    "GeneralizedBass",
    "Goodwill",
    "Hierarchy",
    "Inputs",
    "Level",
    "MarketingMix",
    "MarkovSwitching",
    "Model",
    "NerloveArrow",
    "NonlinearModel",
    "Parameter",
    "Regression",
    "Response",
    "Season",
    "Segments",
    "Sethi",
    "State",
    "Structural",
    "Synergy",
    "Trend",
    "VidaleWolfe",
    "Wearout",
    "drifting",
]
