"""A simulated stand-in for the private blood-donation data of Rubel and Naik (2017)."""

import numpy as np
import pandas as pd

# The Kalman estimates of the paper's Table 1: radio, calls and carry-over.
PROVINCES = {
    "Alberta": (0.90, 0.44, 0.88),
    "Atlantic": (0.06, 1.33, 0.28),
    "British Columbia": (0.66, 0.20, 0.93),
    "Ontario": (1.05, 0.71, 0.87),
    "Prairies": (0.78, 0.98, 0.62),
}
_BURN_IN = 100


def demo_data(seed: int = 0, weeks: int = 156) -> pd.DataFrame:
    """Simulated weekly blood donations in five provinces, which `dynmkt demo` fits.

    They follow Table 1 of Rubel and Naik (2017), with no intercept and no lag.

    Radio is Gamma(4, 50) in a random half of the weeks and calls are Gamma(8, 1500). The noise is
    Student-t(5), with standard deviations of 24 in the state and 38 in the observation.

    Args:
        seed: The seed of the simulation.
        weeks: The length of each province's series.

    Returns:
        A table with a row for each province and week.

    Example:
        >>> sorted(dm.demo_data().columns)
        ['calls', 'donations', 'province', 'radio', 'week']
    """
    rng, periods, frames = np.random.default_rng(seed), _BURN_IN + weeks, []
    dates = pd.date_range("2010-04-05", periods=weeks, freq="7D")
    for province, (radio_effect, calls_effect, carryover) in PROVINCES.items():
        radio = rng.gamma(4, 50, periods) * (rng.random(periods) < 0.5)
        calls = rng.gamma(8, 1500, periods)
        state_noise, obs_noise = rng.standard_t(5, (2, periods)) * np.sqrt(3 / 5) * [[24], [38]]
        stock = radio_effect * np.sqrt(radio) + calls_effect * np.sqrt(calls) + state_noise
        for t in range(1, periods):
            stock[t] += carryover * stock[t - 1]
        columns = {"donations": stock + obs_noise, "radio": radio, "calls": calls}
        recent = {name: values[_BURN_IN:] for name, values in columns.items()}
        frames.append(pd.DataFrame({"province": province, "week": dates, **recent}))
    frame = pd.concat(frames, ignore_index=True)
    frame.attrs["source"] = "the simulated provinces"
    return frame
