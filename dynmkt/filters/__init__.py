"""Filters and smoothers: pure functions that `jit`, `vmap` and `grad` go through."""

from dynmkt.filters.belief import Belief, Evidence, Status
from dynmkt.filters.counts.laplace import Laplace, laplace
from dynmkt.filters.driver import Steps
from dynmkt.filters.engines.base import Engine, KalmanEngine, Prediction, Score
from dynmkt.filters.engines.counts import CountEngine
from dynmkt.filters.engines.nonlinear import NonlinearEngine
from dynmkt.filters.linear.hindsight import Hindsight, fixed_lag, fixed_point
from dynmkt.filters.linear.kalman_step import Kalman
from dynmkt.filters.linear.minimax_step import Minimax
from dynmkt.filters.nonlinear.approximations import Extended, Unscented
from dynmkt.filters.nonlinear.markov import Regimes, regimes
from dynmkt.filters.particle.particles import ParticleFiltered, ParticlePath, Particles
from dynmkt.filters.passes import Filtered, extended, kalman, loglik, robust, run, unscented
from dynmkt.filters.smoothing import (
    Disturbances,
    Path,
    Smoothed,
    WorstCase,
    disturbances,
    sample_states,
    smooth,
    worst_case,
)

__all__ = [
    "Belief",
    "CountEngine",
    "Disturbances",
    "Engine",
    "Evidence",
    "Extended",
    "Filtered",
    "Hindsight",
    "Kalman",
    "KalmanEngine",
    "Laplace",
    "Minimax",
    "NonlinearEngine",
    "ParticleFiltered",
    "ParticlePath",
    "Particles",
    "Path",
    "Prediction",
    "Regimes",
    "Score",
    "Smoothed",
    "Status",
    "Steps",
    "Unscented",
    "WorstCase",
    "disturbances",
    "extended",
    "fixed_lag",
    "fixed_point",
    "kalman",
    "laplace",
    "loglik",
    "regimes",
    "robust",
    "run",
    "sample_states",
    "smooth",
    "unscented",
    "worst_case",
]
