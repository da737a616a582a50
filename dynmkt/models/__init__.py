"""What a model is, and the catalogue."""

from dynmkt.models.base.model import Model
from dynmkt.models.base.nonlinear import NonlinearModel
from dynmkt.models.base.traits import (
    ClosedForms,
    ColumnRoles,
    DataNeeds,
    MediaTerms,
    Reporting,
    SamplerHints,
    SearchHints,
)
from dynmkt.models.blocks import ARIMA, Auto, Cycle, Goodwill, Level, Regression, Season, Trend
from dynmkt.models.blocks.bsts import BSTS
from dynmkt.models.blocks.structural import Structural
from dynmkt.models.counts import Binomial, CountFamily, NegativeBinomial, Poisson
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter
from dynmkt.models.declarations.state import State
from dynmkt.models.diffusion.bass import Bass
from dynmkt.models.diffusion.covariate import ForecastCovariate
from dynmkt.models.diffusion.variants import GeneralizedBass, Segments
from dynmkt.models.family import Family, Normal, ScaleMixture, StudentT
from dynmkt.models.goodwill.nerlove_arrow import NerloveArrow
from dynmkt.models.goodwill.variants import (
    Awareness,
    ContinuousGoodwill,
    DelayedForgetting,
    Synergy,
)
from dynmkt.models.media.adstock import (
    Adstock,
    BinomialAdstock,
    DelayedAdstock,
    GeometricAdstock,
    WeibullAdstock,
)
from dynmkt.models.media.response import Response
from dynmkt.models.media.saturation import (
    HillSaturation,
    LogisticSaturation,
    LogSaturation,
    MichaelisMentenSaturation,
    PowerSaturation,
    Saturation,
)
from dynmkt.models.mix.model import MarketingMix
from dynmkt.models.multivariate.drifting_var import DriftingVAR
from dynmkt.models.multivariate.factors import DynamicFactor, Hierarchy
from dynmkt.models.multivariate.varmax import VARMAX
from dynmkt.models.regimes import MarkovSwitching
from dynmkt.models.shares import Brands, Duopoly, Sethi, VidaleWolfe
from dynmkt.models.wearout.model import Wearout
from dynmkt.models.wrappers.curves import with_curves
from dynmkt.models.wrappers.time_varying import drifting

__all__ = [
    "ARIMA",
    "BSTS",
    "VARMAX",
    "Adstock",
    "Auto",
    "Awareness",
    "Bass",
    "Binomial",
    "BinomialAdstock",
    "Brands",
    "ClosedForms",
    "ColumnRoles",
    "ContinuousGoodwill",
    "CountFamily",
    "Cycle",
    "DataNeeds",
    "DelayedAdstock",
    "DelayedForgetting",
    "DriftingVAR",
    "Duopoly",
    "DynamicFactor",
    "Family",
    "ForecastCovariate",
    "GeneralizedBass",
    "GeometricAdstock",
    "Goodwill",
    "Hierarchy",
    "HillSaturation",
    "Inputs",
    "Level",
    "LogSaturation",
    "LogisticSaturation",
    "MarketingMix",
    "MarkovSwitching",
    "MediaTerms",
    "MichaelisMentenSaturation",
    "Model",
    "NegativeBinomial",
    "NerloveArrow",
    "NonlinearModel",
    "Normal",
    "Parameter",
    "Poisson",
    "PowerSaturation",
    "Regression",
    "Reporting",
    "Response",
    "SamplerHints",
    "Saturation",
    "ScaleMixture",
    "SearchHints",
    "Season",
    "Segments",
    "Sethi",
    "State",
    "Structural",
    "StudentT",
    "Synergy",
    "Trend",
    "VidaleWolfe",
    "Wearout",
    "WeibullAdstock",
    "drifting",
    "with_curves",
]
