"""`dynmkt about`: what is installed, whether it computes correctly, and which tricks are on."""

import platform
from argparse import Namespace
from importlib import metadata

import jax
import numpy as np
import scipy

from dynmkt import __version__, filters
from dynmkt.cli import speed
from dynmkt.errors import counted
from dynmkt.runtime.devices import cores
from dynmkt.systems import LinearGaussian

_PACKAGES = ("jax", "jaxlib", "equinox", "optax", "numpyro", "numpy", "scipy", "pandas")
_PERIODS = 40


def describe() -> tuple[str, bool]:
    """The text, and whether the filter passed its check at both precisions."""
    devices = jax.local_devices()
    hardware = counted(len(devices), f"{devices[0].device_kind} device")
    hardware += f" and {counted(cores(), 'core')}"
    lines = [
        f"dynmkt {__version__}, Python {platform.python_version()}",
        f"{platform.system()} on {platform.machine()}, with {hardware}",
        ", ".join(f"{name} {metadata.version(name)}" for name in _PACKAGES),
    ]
    passed = True
    for dtype in (np.float64, np.float32):
        error = _error(dtype)
        passed &= (sound := bool(error < 1000 * np.finfo(dtype).eps))
        verdict = "ok" if sound else "FAILED"
        lines.append(f"Kalman filter in {dtype.__name__}: {verdict}, relative error {error:.0e}")
    return "\n".join([*lines, "", *speed.describe()]), passed


def _error(dtype: type) -> float:
    """A local level's log-likelihood, against that of its joint normal distribution."""
    t = np.arange(_PERIODS)
    y = np.sin(t)
    exact = scipy.stats.multivariate_normal(cov=1 + np.minimum.outer(t, t) + np.eye(len(t)))
    with jax.enable_x64(dtype is np.float64):
        system = LinearGaussian(transition=1, design=1, state_cov=1, obs_cov=1, initial_cov=1)
        return abs(float(filters.loglik(system, y.astype(dtype))) / exact.logpdf(y) - 1)


def about(args: Namespace) -> int:
    report, passed = describe()
    print(report)
    return 0 if passed else 1
