"""dynmkt: a differentiable filtering engine in JAX for marketing dynamics."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dynmkt import control, estimation, filters, models, systems
    from dynmkt.data import read
    from dynmkt.errors import DataWarning, InputError
    from dynmkt.systems import LinearGaussian, simulate
    from dynmkt.workflow import Backtest, Comparison, Fit, Plan, backtest, compare, fit, load, plan

__version__ = "0.1.0"

__all__ = [
    "Backtest",
    "Comparison",
    "DataWarning",
    "Fit",
    "InputError",
    "LinearGaussian",
    "Plan",
    "backtest",
    "compare",
    "control",
    "estimation",
    "filters",
    "fit",
    "load",
    "models",
    "plan",
    "read",
    "simulate",
    "systems",
]

# Names load on first use, so that `--help` loads no JAX and a kernel loads no pandas.
_HOMES = {
    "Backtest": "workflow",
    "Comparison": "workflow",
    "DataWarning": "errors",
    "Fit": "workflow",
    "InputError": "errors",
    "LinearGaussian": "systems",
    "Plan": "workflow",
    "backtest": "workflow",
    "compare": "workflow",
    "fit": "workflow",
    "load": "workflow",
    "plan": "workflow",
    "read": "data",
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
