"""Frames in, labelled tables out."""

from dynmkt.workflow.backtesting import Backtest, backtest
from dynmkt.workflow.calls import fit, load
from dynmkt.workflow.planner import plan
from dynmkt.workflow.plans import Plan
from dynmkt.workflow.result import Fit

__all__ = ["Backtest", "Fit", "Plan", "backtest", "fit", "load", "plan"]
