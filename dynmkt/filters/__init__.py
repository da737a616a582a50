"""Filters and smoothers: pure functions that `jit`, `vmap` and `grad` go through."""

from dynmkt.filters.belief import Belief, Evidence, Status
from dynmkt.filters.engine import Engine, KalmanEngine, Prediction, Score
from dynmkt.filters.kalman_step import Kalman
from dynmkt.filters.linear import Filtered, kalman, loglik, robust
from dynmkt.filters.minimax_step import Minimax
from dynmkt.filters.smoothing import Smoothed, WorstCase, smooth, worst_case

__all__ = [
    "Belief",
    "Engine",
    "Evidence",
    "Filtered",
    "Kalman",
    "KalmanEngine",
    "Minimax",
    "Prediction",
    "Score",
    "Smoothed",
    "Status",
    "WorstCase",
    "kalman",
    "loglik",
    "robust",
    "smooth",
    "worst_case",
]
