"""Frames in, labelled tables out."""

from dynmkt.workflow.calls.backtesting import Backtest, backtest
from dynmkt.workflow.calls.comparison import Comparison, compare
from dynmkt.workflow.calls.estimating import fit, load, sample
from dynmkt.workflow.calls.events import Impact, impact
from dynmkt.workflow.calls.priors import Priors, priors
from dynmkt.workflow.planning.planner import plan
from dynmkt.workflow.planning.plans import Plan
from dynmkt.workflow.results.base import Result
from dynmkt.workflow.results.bayes_factors import BayesFactors
from dynmkt.workflow.results.drifting import DriftingFit
from dynmkt.workflow.results.fit import Fit
from dynmkt.workflow.results.posterior import Posterior

__all__ = [
    "Backtest",
    "BayesFactors",
    "Comparison",
    "DriftingFit",
    "Fit",
    "Impact",
    "Plan",
    "Posterior",
    "Priors",
    "Result",
    "backtest",
    "compare",
    "fit",
    "impact",
    "load",
    "plan",
    "priors",
    "sample",
]
