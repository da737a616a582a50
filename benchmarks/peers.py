"""The models as statsmodels expresses them."""

import warnings

import numpy as np
import statsmodels.api as sm


class CarryOver(sm.tsa.statespace.MLEModel):
    """`NerloveArrow` in statsmodels, with parameters in the same order.

    `media` has already passed through the response curve. Starting values are by least squares.
    """

    def __init__(self, y, media, controls=None):
        self.y = np.asarray(y, float)
        super().__init__(self.y, k_states=1, initialization="diffuse")
        self.drivers = np.column_stack([np.ones(len(y)), media])
        self.controls = np.empty((len(y), 0)) if controls is None else np.asarray(controls, float)
        # statsmodels' entry t moves the state from t to t + 1.
        self.next_drivers = np.roll(self.drivers, -1, axis=0)
        self["design", 0, 0] = self["selection", 0, 0] = 1

    @property
    def start_params(self):
        X = np.column_stack([self.drivers[1:], self.controls[1:], self.y[:-1]])
        rows = ~np.isnan(self.y[1:] + self.y[:-1])
        beta = np.linalg.lstsq(X[rows], self.y[1:][rows])[0]
        variance = np.var(self.y[1:][rows] - X[rows] @ beta)
        return np.r_[beta[:-1], np.clip(beta[-1], 0.05, 0.95), variance / 2, variance / 2]

    def transform_params(self, free):
        return np.r_[free[:-3], 1 / (1 + np.exp(-free[-3])), free[-2:] ** 2]

    def untransform_params(self, params):
        return np.r_[params[:-3], np.log(params[-3] / (1 - params[-3])), params[-2:] ** 0.5]

    def update(self, params, **options):
        params = super().update(params, **options)
        k = self.drivers.shape[1]
        self["state_intercept"] = (self.next_drivers @ params[:k])[None]
        if self.controls.size:
            self["obs_intercept"] = (self.controls @ params[k:-3])[None]
        self["transition", 0, 0], self["obs_cov", 0, 0], self["state_cov", 0, 0] = params[-3:]


def fitted(model):
    """A fit with statsmodels' default optimiser, and sandwich errors."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = model.fit(disp=0, cov_type="robust_approx")
        assert len(result.bse)
    return result


def carry_over(job, rows):
    """One series of a job, with its gaps treated as dynmkt treats them."""
    rows = rows.set_index(job.date)
    rows = rows.reindex(range(rows.index.min(), rows.index.max() + 1))
    media, controls = rows[job.media] ** 0.5, rows[job.controls]
    return fitted(CarryOver(rows[job.y], media.fillna(media.mean()), controls.fillna(0)))


def components(y, season):
    return sm.tsa.UnobservedComponents(y, "lltrend", seasonal=season, use_exact_diffuse=True)
