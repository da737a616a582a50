"""What a model is, and the catalogue."""

from dynmkt.models.base.model import Model
from dynmkt.models.base.nonlinear import NonlinearModel
from dynmkt.models.blocks import ARIMA, Cycle, Goodwill, Level, Regression, Season, Trend
from dynmkt.models.blocks.bsts import BSTS
from dynmkt.models.blocks.structural import Structural
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter
from dynmkt.models.declarations.state import State
from dynmkt.models.diffusion.bass import Bass
from dynmkt.models.diffusion.covariate import ForecastCovariate
from dynmkt.models.diffusion.variants import GeneralizedBass, Segments
from dynmkt.models.goodwill.nerlove_arrow import NerloveArrow
from dynmkt.models.goodwill.variants import (
    Awareness,
    ContinuousGoodwill,
    DelayedForgetting,
    Synergy,
)
from dynmkt.models.media.response import Response
from dynmkt.models.mix.model import MarketingMix
from dynmkt.models.multivariate.drifting_var import DriftingVAR
from dynmkt.models.multivariate.factors import DynamicFactor, Hierarchy
from dynmkt.models.multivariate.varmax import VARMAX
from dynmkt.models.regimes import MarkovSwitching
from dynmkt.models.shares import Brands, Duopoly, Sethi, VidaleWolfe
from dynmkt.models.wearout.model import Wearout
from dynmkt.models.wrappers.time_varying import drifting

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
