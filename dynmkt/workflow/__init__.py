"""Frames in, labelled tables out."""

from dynmkt.workflow.backtesting import Backtest, backtest
from dynmkt.workflow.calls import fit, load, sample
from dynmkt.workflow.comparison import Comparison, compare
from dynmkt.workflow.drifting import DriftingFit
from dynmkt.workflow.events import Impact, impact
from dynmkt.workflow.factors import BayesFactors
from dynmkt.workflow.planner import plan
from dynmkt.workflow.plans import Plan
from dynmkt.workflow.posterior import Posterior
from dynmkt.workflow.result import Fit

__all__ = [
    "Backtest",
    "BayesFactors",
    "Comparison",
    "DriftingFit",
    "Fit",
    "Impact",
    "Plan",
    "Posterior",
    "backtest",
    "compare",
    "fit",
    "impact",
    "load",
    "plan",
    "sample",
]
