"""The user's starting values and bounds, read and checked against the model."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from dynmkt.errors import InputError, listing, warn
from dynmkt.estimation.problem import Bounds, Problem
from dynmkt.models import Model, Parameter
from dynmkt.models.declarations.polynomial import LagPolynomial

Ends = tuple[float | None, float | None]


def read_values(option: str, mapping: Any) -> dict[str, float]:
    """A dictionary of numbers by parameter, such as `starts` or `fixed`."""
    values = {}
    for name, value in _entries(option, mapping, "{'carryover': 0.5}"):
        try:
            values[name] = float(value)
        except (TypeError, ValueError):
            raise InputError(f"{option} has {value!r} for '{name}'; give one number.") from None
    return values


def read_bounds(mapping: Any) -> dict[str, Ends]:
    """A dictionary of ranges by parameter, in which an open end is None."""
    bounds = {}
    for name, ends in _entries("bounds", mapping, "{'carryover': (0.2, None)}"):
        try:
            lower, upper = ends
            readable = all(end is None or isinstance(end, Real) for end in (lower, upper))
        except (TypeError, ValueError):
            lower, upper, readable = None, None, False
        if not readable or any(end is not None and math.isnan(end) for end in (lower, upper)):
            raise InputError(
                f"bounds has {ends!r} for '{name}'; give (lower, upper), with None for an open end."
            )
        bounds[name] = (
            None if lower is None or lower == -math.inf else float(lower),
            None if upper is None or upper == math.inf else float(upper),
        )
    return bounds


def _entries(option: str, mapping: Any, example: str) -> Any:
    if mapping is not None and not hasattr(mapping, "items"):
        raise InputError(f"{option} is {mapping!r}; give a dictionary by name, such as {example}.")
    return () if mapping is None else mapping.items()


def narrowed(model: Model, bounds: Mapping[str, Ends]) -> Bounds:
    """The ranges that both the model and the bounds allow, where they differ from the model's."""
    ranges = ((p, _allowed(p, bounds[p.name])) for p in model.parameters() if p.name in bounds)
    return tuple((p.name, *ends) for p, ends in ranges if ends != (p.lower, p.upper))


def _allowed(p: Parameter, ends: Ends) -> tuple[float, float]:
    lower, upper = ends
    return (
        p.lower if lower is None else max(lower, p.lower),
        p.upper if upper is None else min(upper, p.upper),
    )


def check(
    model: Model,
    fixed: Mapping[str, float],
    starts: Mapping[str, float],
    bounds: Mapping[str, Ends],
) -> None:
    """Refuse bounds that allow no value, and starts outside them. The names must be known."""
    for what, option in (("a starting value", starts), ("bounds", bounds)):
        if both := [name for name in option if name in fixed]:
            raise InputError(f"{listing(both)} is fixed, and so cannot also have {what}.")
    for p in model.parameters():
        ends = bounds.get(p.name, (None, None))
        lower, upper = _allowed(p, ends)
        if ends[0] is not None and ends[0] == ends[1]:
            raise InputError(f"Both bounds of '{p.name}' are {ends[0]:g}. To hold it, use fixed.")
        if ends[0] is not None and ends[1] is not None and ends[0] > ends[1]:
            raise InputError(f"The lower bound of '{p.name}' is above its upper bound: {ends}.")
        if not lower < upper:
            raise InputError(
                f"The bounds {ends} leave '{p.name}' no possible value, since the model keeps it "
                f"in [{p.lower:g}, {p.upper:g}]."
            )
        start = starts.get(p.name)
        if start is not None and not (math.isfinite(start) and lower <= start <= upper):
            raise InputError(f"'{p.name}' starts at {start:g}, outside [{lower:g}, {upper:g}].")
    for polynomial in dict.fromkeys(filter(None, (p.polynomial for p in model.parameters()))):
        _check_roots(polynomial, fixed, starts, bounds)


def _check_roots(
    polynomial: LagPolynomial,
    fixed: Mapping[str, float],
    starts: Mapping[str, float],
    bounds: Mapping[str, Ends],
) -> None:
    kind = "invertible" if polynomial.moving_average else "stationary"
    for name, least, most in zip(polynomial.names, *polynomial.extremes(), strict=True):
        lower, upper = _allowed(Parameter(name), bounds.get(name, (None, None)))
        if lower >= most or upper <= least:
            raise InputError(
                f"The bounds {bounds[name]} leave '{name}' no possible value, since the model is "
                f"{kind} only if it is between {least:g} and {most:g}."
            )
    started = [name for name in polynomial.names if name in starts]
    values = [{**fixed, **starts}.get(name, 0.0) for name in polynomial.names]
    if started and any(abs(partial) > 1 for partial in polynomial.partials(values)):
        has_others = any(name not in starts and name not in fixed for name in polynomial.names)
        raise InputError(
            f"The model is not {kind} at the starting values of {listing(started)}."
            + " The other lags start at zero unless you give them too." * has_others
        )


def warn_unused(problem: Problem, starts: Mapping[str, float], bounds: Mapping[str, Ends]) -> None:
    """Name the starts and bounds that can have no effect. Neither makes the answer wrong."""
    if solved := [p.name for p in problem.linear if p.name in starts]:
        message = (
            f"The starting value of {listing(solved)} has no effect, because a linear parameter "
            "with no bounds is solved for exactly."
        )
        warn(message)
    for p in problem.model.parameters():
        for end in bounds.get(p.name, ()):
            if end is not None and not p.lower <= end <= p.upper:
                message = (
                    f"The bound of {end:g} on '{p.name}' has no effect, because the model keeps it "
                    f"in [{p.lower:g}, {p.upper:g}]."
                )
                warn(message)
