"""Frames in, labelled tables out."""

from dynmkt.workflow.fitting import fit
from dynmkt.workflow.result import Fit

__all__ = ["Fit", "fit"]
