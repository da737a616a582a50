"""Optimal spending: closed forms and general solvers, as pure JAX functions."""

from dynmkt.control.competition import nash, sethi_duopoly, vidale_wolfe_duopoly
from dynmkt.control.goodwill import (
    by_regime,
    nerlove_arrow,
    nerlove_arrow_discrete,
    nerlove_arrow_finite,
    quadratic,
    synergy,
)
from dynmkt.control.hjb import feedback
from dynmkt.control.open_loop import bass_advertising, open_loop
from dynmkt.control.pulsing import delayed_forgetting, delayed_forgetting_steady, wearout
from dynmkt.control.share import crisis, sethi, sethi_finite, sethi_two_media, vidale_wolfe
from dynmkt.control.target import hold_target, hold_target_exactly

__all__ = [
    "bass_advertising",
    "by_regime",
    "crisis",
    "delayed_forgetting",
    "delayed_forgetting_steady",
    "feedback",
    "hold_target",
    "hold_target_exactly",
    "nash",
    "nerlove_arrow",
    "nerlove_arrow_discrete",
    "nerlove_arrow_finite",
    "open_loop",
    "quadratic",
    "sethi",
    "sethi_duopoly",
    "sethi_finite",
    "sethi_two_media",
    "synergy",
    "vidale_wolfe",
    "vidale_wolfe_duopoly",
    "wearout",
]
