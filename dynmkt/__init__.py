"""dynmkt: a differentiable filtering engine in JAX for marketing dynamics."""

import importlib
from typing import TYPE_CHECKING, Any

from dynmkt.version import __version__ as __version__

if TYPE_CHECKING:
    from dynmkt import bayes, control, estimation, filters, geo, models, systems
    from dynmkt.data import demo_data, demo_mix_data, read
    from dynmkt.errors import DataWarning, InputError
    from dynmkt.systems import LinearGaussian, Nonlinear, simulate
    from dynmkt.workflow import (
        Backtest,
        BayesFactors,
        Bound,
        Comparison,
        DataCheck,
        DriftingFit,
        Explanation,
        Fit,
        Impact,
        Plan,
        Posterior,
        Priors,
        Refresh,
        Result,
        Returns,
        backtest,
        bind,
        check,
        compare,
        explain,
        fit,
        fit_parquet,
        impact,
        load,
        plan,
        priors,
        refresh,
        returns,
        sample,
    )

__all__ = [
    "Backtest",
    "BayesFactors",
    "Bound",
    "Comparison",
    "DataCheck",
    "DataWarning",
    "DriftingFit",
    "Explanation",
    "Fit",
    "Impact",
    "InputError",
    "LinearGaussian",
    "Nonlinear",
    "Plan",
    "Posterior",
    "Priors",
    "Refresh",
    "Result",
    "Returns",
    "backtest",
    "bayes",
    "bind",
    "check",
    "compare",
    "control",
    "demo_data",
    "demo_mix_data",
    "estimation",
    "explain",
    "filters",
    "fit",
    "fit_parquet",
    "geo",
    "impact",
    "load",
    "models",
    "plan",
    "priors",
    "read",
    "refresh",
    "returns",
    "sample",
    "simulate",
    "systems",
]

# Names load on first use, so that `--help` loads no JAX and a kernel loads no pandas.
_HOMES = {"read": "data", "demo_data": "data", "DataWarning": "errors", "InputError": "errors"}
_HOMES |= {"LinearGaussian": "systems", "Nonlinear": "systems", "simulate": "systems"}
_HOMES["demo_mix_data"] = "data"
_PACKAGES = ("bayes", "control", "estimation", "filters", "geo", "models", "systems")


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"dynmkt.{name}")
    if name in __all__:
        return getattr(importlib.import_module(f"dynmkt.{_HOMES.get(name, 'workflow')}"), name)
    raise AttributeError(f"module 'dynmkt' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
