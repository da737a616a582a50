"""Whether the season or the trend could account for what a marketing mix credits to a channel."""

from collections.abc import Iterator

import numpy as np
import scipy
from jaxtyping import Bool, Float

from dynmkt.data.panel import Panel
from dynmkt.forecasting.accuracy import Z95
from dynmkt.models import Model
from dynmkt.models.mix.screening import knots
from dynmkt.workflow.analysis.base import Analysis, cached
from dynmkt.workflow.spec.lifts import Row

_PREDICTED = 0.65  # the correlation of spend with that of a year before
_KNOTS_A_YEAR, _LEAST_SPARE = 4, 10  # of the flexible trend, and the observations left beside it
# Rounding and leap days can set this share of an effect's variance apart from the season.
_LEAST_DISTINCT = 0.002


@cached
def media_effects(analysis: Analysis) -> Float[np.ndarray, "series channel time"]:
    """What each channel adds to the first outcome, in the periods in which that was seen."""
    model, seen = analysis.model, ~np.isnan(analysis.outcomes[..., 0])
    parts = analysis.parts()[:, -len(model.drivers) :][:, : len(model.media), :, 0]
    return np.where(seen[:, None], parts, 0)


@cached
def could_be_season(analysis: Analysis) -> Bool[np.ndarray, "series channel"]:
    """Whether spend repeats yearly, and shows no effect beside the flexible baseline.

    The priors prefer a plain season, so they hand a sharp peak to a channel that runs in it, with
    an interval that stays clear of zero. Only a lift test, or spend that varies from one year to
    the next, is evidence for such a channel. A model without media checks is not tested.
    """
    model, sampling = analysis.model, analysis.options.sampling
    repeats = np.zeros((len(analysis.ok), len(model.media)), bool)
    if model.reporting.media_checks:
        for i, repeating in repeats_yearly(analysis).items():
            repeats[i] = repeating
    if not repeats.any():
        return repeats
    ratio, error, distinct = flexible_sizes(analysis)
    precision = np.where(distinct > _LEAST_DISTINCT, error**-2.0, 0)
    score = np.nan_to_num(ratio) * precision
    tested = np.zeros_like(repeats)
    for row in (Row(*values) for values in (sampling and sampling.lifts) or ()):
        tested[int(row.series), int(row.channel)] = True
    if analysis.pooled:  # the regions share their evidence
        score, precision, tested = score.sum(axis=0), precision.sum(axis=0), tested.any(axis=0)
    return repeats & ~tested & (score <= Z95 * np.sqrt(precision))


@cached
def repeats_yearly(analysis: Analysis) -> dict[int, Bool[np.ndarray, " channel"]]:
    """By fitted series that is long enough, whether each channel's detrended spend repeats."""
    by_series = {
        i: spend_repeats(analysis.model, analysis.panel, i) for i in analysis.fitted().tolist()
    }
    return {i: repeats for i, repeats in by_series.items() if repeats is not None}


def spend_repeats(model: Model, panel: Panel, i: int) -> Bool[np.ndarray, " channel"] | None:
    year, periods = round(panel.calendar.per_year), panel.train[i]
    year -= year % 7 * (year > 300)  # so that daily data meet the same weekday
    if year < 4 or periods < max(1.5 * year, year + 12):
        return None
    spend = np.stack([panel.inputs.columns[c][i, model.lag :][:periods] for c in model.media], 1)
    swings = scipy.signal.detrend(spend, axis=0)
    early, late = (part - part.mean(axis=0) for part in (swings[:-year], swings[year:]))
    sizes = np.linalg.norm(early, axis=0) * np.linalg.norm(late, axis=0)
    return ((early * late).sum(axis=0) > _PREDICTED * sizes) & (np.ptp(spend, axis=0) > 0)


@cached
def flexible_sizes(analysis: Analysis) -> Float[np.ndarray, "3 series channel"]:
    """Each channel's size beside a baseline with no priors, the standard error of that size, and
    the share of the variance of its effect that the baseline cannot mimic.

    The size is the coefficient in least squares of the outcome on the channels' fitted effects, so
    it is 1 if a return survives. All are NaN for an idle channel, or a series that is too short.
    """
    sizes = np.full((3, len(analysis.ok), len(analysis.model.media)), np.nan)
    for i in analysis.fitted().tolist():
        sizes[:, i] = _least_squares(analysis, i, is_smooth=False)
        if (repeats := repeats_yearly(analysis).get(i)) is not None and repeats.any():
            # Weeks fall a day earlier each year. Spend that follows a sharp peak shifts with that
            # peak, as waves can and an effect for each week cannot. The closer mimic is the test.
            smooth = _least_squares(analysis, i, is_smooth=True)
            sizes[:, i] = np.where(repeats & (smooth[2] < sizes[2, i]), smooth, sizes[:, i])
    return sizes


def _least_squares(analysis: Analysis, i: int, is_smooth: bool) -> Float[np.ndarray, "3 channel"]:
    effects = media_effects(analysis)[i]
    # The fitted baseline is taken out first, so that the flexible one need only add to it.
    y = analysis.outcomes[i, :, 0] - analysis.parts()[i, :, :, 0].sum(axis=0) + effects.sum(axis=0)
    seen, active = ~np.isnan(analysis.panel.training_y[i, :, 0]), np.ptp(effects, axis=1) > 0
    estimates = np.full((3, len(effects)), np.nan)
    for baseline in _baselines(analysis, i, is_smooth):
        basis = scipy.linalg.orth(baseline[seen[: len(baseline)]])
        if (spare := seen.sum() - basis.shape[1] - active.sum()) >= _LEAST_SPARE:
            break
    else:
        return estimates
    errors, x = (a - basis @ (basis.T @ a) for a in (y[seen], effects[active][:, seen].T))
    sizes = np.linalg.norm(effects[active][:, seen], axis=1)
    inverse = np.linalg.inv((x / sizes).T @ (x / sizes) + 1e-12 * np.eye(len(sizes)))
    ratio = inverse @ (x / sizes).T @ errors / sizes
    error = np.sqrt(np.sum((errors - x @ ratio) ** 2) / spare * np.diagonal(inverse)) / sizes
    estimates[:, active] = ratio, error, x.var(axis=0) / effects[active][:, seen].var(axis=1)
    return estimates


def _baselines(
    analysis: Analysis, i: int, is_smooth: bool
) -> Iterator[Float[np.ndarray, "time k"]]:
    """A bending trend and the controls, first with a yearly season and then without.

    The season is an effect for each week or month of the year, or as many waves if `is_smooth`.
    """
    panel, model, periods = analysis.panel, analysis.model, analysis.panel.train[i]
    per_year, time = panel.calendar.per_year, panel.inputs.time[i, :periods]
    count = round(_KNOTS_A_YEAR * periods / per_year) if per_year >= 12 else periods // 13
    columns = [panel.inputs.columns[c][i, model.lag :][:periods] for c in model.drivers]
    controls = [(x - x.mean()) / x.std() for x in columns[len(model.media) :] if np.ptp(x)]
    plain = np.column_stack([knots(max(count, 1) + 1, periods), *controls])
    if per_year > 100:  # the days of the week
        week = round(per_year * 7 / 365.25)
        plain = np.hstack([plain, time[:, None] % week == np.arange(week)])
    if per_year >= 4:
        slots = min(round(per_year), 52)
        if is_smooth:
            angles = 2 * np.pi * np.outer(time % per_year / per_year, np.arange(slots // 2) + 1)
            yield np.hstack([plain, np.cos(angles), np.sin(angles)])
        else:
            phase = np.rint(time % per_year * slots / per_year) % slots
            yield np.hstack([plain, phase[:, None] == np.arange(slots)])
    yield plain
