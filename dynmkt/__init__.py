"""dynmkt: a differentiable filtering engine in JAX for marketing dynamics."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dynmkt import bayes, control, estimation, filters, models, systems
    from dynmkt.data import read
    from dynmkt.errors import DataWarning, InputError
    from dynmkt.systems import LinearGaussian, Nonlinear, simulate
    from dynmkt.workflow import (
        Backtest,
        BayesFactors,
        Comparison,
        DriftingFit,
        Fit,
        Impact,
        Plan,
        Posterior,
        backtest,
        compare,
        fit,
        impact,
        load,
        plan,
        sample,
    )

__version__ = "0.2.0"

__all__ = [
    "Backtest",
    "BayesFactors",
    "Comparison",
    "DataWarning",
    "DriftingFit",
    "Fit",
    "Impact",
    "InputError",
    "LinearGaussian",
    "Nonlinear",
    "Plan",
    "Posterior",
    "backtest",
    "bayes",
    "compare",
    "control",
    "estimation",
    "filters",
    "fit",
    "impact",
    "load",
    "models",
    "plan",
    "read",
    "sample",
    "simulate",
    "systems",
]

# Names load on first use, so that `--help` loads no JAX and a kernel loads no pandas.
_HOMES = {
    "Backtest": "workflow",
    "BayesFactors": "workflow",
    "Comparison": "workflow",
    "DataWarning": "errors",
    "DriftingFit": "workflow",
    "Fit": "workflow",
    "Impact": "workflow",
    "InputError": "errors",
    "LinearGaussian": "systems",
    "Nonlinear": "systems",
    "Plan": "workflow",
    "Posterior": "workflow",
    "backtest": "workflow",
    "compare": "workflow",
    "fit": "workflow",
    "impact": "workflow",
    "load": "workflow",
    "plan": "workflow",
    "read": "data",
    "sample": "workflow",
    "simulate": "systems",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"dynmkt.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"dynmkt.{name}")
    raise AttributeError(f"module 'dynmkt' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
