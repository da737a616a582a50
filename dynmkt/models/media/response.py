"""A model's `response`: the name of a saturation curve with a fixed shape, or any other curve."""

import enum
from typing import Any

from dynmkt.errors import InputError, listing
from dynmkt.models.media.saturation import (
    FIXED,
    SATURATIONS,
    FixedSaturation,
    Saturation,
    as_saturation,
)


class Response(enum.StrEnum):
    """The names of the saturation curves g(u) that have no parameters to estimate.

    `log1p` is ln(1 + u/s), where s is the model's `response_scale`. For a curve whose shape is
    estimated, see `Saturation`.

    Example:
        >>> dm.models.NerloveArrow("sales", media="tv", response="log1p").response
        <Response.LOG1P: 'log1p'>
    """

    SQRT = "sqrt"
    LOG1P = "log1p"
    LINEAR = "linear"

    @classmethod
    def _missing_(cls, value: object) -> "Response":
        raise InputError(
            f"'{value}' is not a response. Choose from {listing(SATURATIONS)}, or give a "
            "dm.models.Saturation."
        )

    @property
    def power(self) -> float:
        return FIXED[self].power


def as_response(curve: Any) -> Response | Saturation:
    if isinstance(curve, Saturation | type) or curve in tuple(SATURATIONS.keys() - FIXED.keys()):
        return as_saturation(curve, "response")  # pyright: ignore[reportArgumentType]
    return Response(curve)


def fixed_curve(response: Response | Saturation) -> FixedSaturation:
    """The curve that fills gaps and steers a plan's search. A square root stands in for a curve
    that has no closed forms.
    """
    return FIXED[response if isinstance(response, Response) else "sqrt"]
