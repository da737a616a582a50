"""Frames in, labelled tables out."""

from dynmkt.workflow.backtesting import Backtest, backtest
from dynmkt.workflow.calls import fit, load
from dynmkt.workflow.result import Fit

__all__ = ["Backtest", "Fit", "backtest", "fit", "load"]
