"""Frames in, labelled tables out."""

from dynmkt.workflow.backtesting import Backtest, backtest
from dynmkt.workflow.calls import fit, load
from dynmkt.workflow.comparison import Comparison, compare
from dynmkt.workflow.planner import plan
from dynmkt.workflow.plans import Plan
from dynmkt.workflow.result import Fit

__all__ = ["Backtest", "Comparison", "Fit", "Plan", "backtest", "compare", "fit", "load", "plan"]
