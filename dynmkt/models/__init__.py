"""What a model is, and the catalogue."""

from dynmkt.models.inputs import Inputs
from dynmkt.models.model import Model
from dynmkt.models.nerlove_arrow import NerloveArrow
from dynmkt.models.parameter import Parameter
from dynmkt.models.response import Response

__all__ = ["Inputs", "Model", "NerloveArrow", "Parameter", "Response"]
