"""Frames in, labelled tables out."""

from dynmkt.embedding.bound import Bound
from dynmkt.workflow.calls.backtesting import Backtest, backtest
from dynmkt.workflow.calls.binding import bind
from dynmkt.workflow.calls.checking import DataCheck, check
from dynmkt.workflow.calls.comparison import Comparison, compare
from dynmkt.workflow.calls.estimating import fit, load, sample
from dynmkt.workflow.calls.events import Impact, impact
from dynmkt.workflow.calls.explaining import Explanation, explain
from dynmkt.workflow.calls.planning import plan
from dynmkt.workflow.calls.priors import Priors, priors
from dynmkt.workflow.calls.refreshing import Refresh, refresh
from dynmkt.workflow.calls.returns import Returns, returns
from dynmkt.workflow.calls.streaming import fit_parquet
from dynmkt.workflow.results.base import Result
from dynmkt.workflow.results.bayes_factors import BayesFactors
from dynmkt.workflow.results.drifting import DriftingFit
from dynmkt.workflow.results.fit import Fit
from dynmkt.workflow.results.plan import Plan
from dynmkt.workflow.results.posterior import Posterior

__all__ = [
    "Backtest",
    "BayesFactors",
    "Bound",
    "Comparison",
    "DataCheck",
    "DriftingFit",
    "Explanation",
    "Fit",
    "Impact",
    "Plan",
    "Posterior",
    "Priors",
    "Refresh",
    "Result",
    "Returns",
    "backtest",
    "bind",
    "check",
    "compare",
    "explain",
    "fit",
    "fit_parquet",
    "impact",
    "load",
    "plan",
    "priors",
    "refresh",
    "returns",
    "sample",
]
