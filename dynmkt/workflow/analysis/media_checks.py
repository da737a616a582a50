"""Whether what a marketing mix credits to its channels can be believed."""

from collections.abc import Iterator

import numpy as np
import scipy
from jaxtyping import Float

from dynmkt.errors import listing
from dynmkt.models.mix.screening import knots
from dynmkt.workflow.analysis import returns, significance
from dynmkt.workflow.analysis.base import Analysis, cached
from dynmkt.workflow.inference.check import Check

_LARGE, _NEARLY_ALL = 0.5, 0.9  # media's share of the outcome
_HIGH_ROI = 20
_PREDICTED = 0.65  # the correlation of spend with that of a year before
_KNOTS_A_YEAR, _LEAST_SPARE = 4, 10  # of the flexible trend, and the observations left beside it
_APART = 3.0  # standard errors


@cached
def _effects(analysis: Analysis) -> Float[np.ndarray, "series channel time"]:
    """What each channel adds to the first outcome, in the periods in which that was seen."""
    model, seen = analysis.model, ~np.isnan(analysis.outcomes[..., 0])
    parts = analysis.parts()[:, -len(model.drivers) :][:, : len(model.media), :, 0]
    return np.where(seen[:, None], parts, 0)


def media_share(analysis: Analysis) -> Float[np.ndarray, " series"]:
    """The fraction of the outcome that the paid channels are credited with."""
    total = np.nansum(analysis.outcomes[..., 0], axis=1)
    if not analysis.ok.any():
        return total + np.nan
    return _effects(analysis).sum(axis=(1, 2)) / np.where(analysis.ok & (total > 0), total, np.nan)


def run(analysis: Analysis) -> Iterator[Check]:
    shares = media_share(analysis)
    for i in analysis.fitted().tolist():
        if not np.isnan(shares[i]):
            yield from (_share(analysis, i, shares.item(i)), _baseline(analysis, i))
        yield _evidence(analysis, i)
        yield from (*_returns(analysis, i), *_calendar(analysis, i), *_flexible(analysis, i))


def _share(analysis: Analysis, i: int, share: float) -> Check:
    text = f"The channels are credited with {share:.0%} of {analysis.model.outcomes[0]}."
    if share <= _LARGE:
        return Check(i, "media_share", "pass", (), text)
    text += (
        " Few businesses owe over half to advertising, so the channels may be taking the credit "
        "for something else. Add the controls that drive demand, or calibrate with a lift test."
    )
    return Check(i, "media_share", "fail" if share > _NEARLY_ALL else "warn", (), text)


def _baseline(analysis: Analysis, i: int) -> Check:
    seen = ~np.isnan(analysis.outcomes[i, :, 0])
    left = analysis.parts()[i, :, seen, 0].sum(axis=1) - _effects(analysis)[i][:, seen].sum(axis=0)
    outcome, share = analysis.model.outcomes[0], np.mean(left < 0)
    if share < 0.02:
        return Check(
            i, "baseline", "pass", (), f"Without the channels, {outcome} stays above zero."
        )
    text = (
        f"Without the channels, {outcome} would be negative in {share:.0%} of the periods, so they "
        "are credited with too much. Trust the marginal returns more than the average ones."
    )
    return Check(i, "baseline", "fail" if share > 0.2 else "warn", (), text)


def _evidence(analysis: Analysis, i: int) -> Check:
    if not significance.could_be_zero(analysis)[i, : len(analysis.model.media)].all():
        return Check(i, "evidence", "pass", (), "The data show an effect of at least one channel.")
    text = (
        "No channel's effect can be told from zero, so the returns and the media's share come "
        "mostly from the priors. Vary the spend more, add data, or run a lift test."
    )
    return Check(i, "evidence", "warn", (), text)


def _returns(analysis: Analysis, i: int) -> Iterator[Check]:
    media = np.array(analysis.model.media, object)
    if not (is_money := np.isin(media, analysis.records.money)).any():
        return
    estimate, lower, _ = returns.default(analysis).by_series[i, :, 0, 0].T
    if not (high := is_money & (estimate > _HIGH_ROI)).any():
        yield Check(i, "plausible_returns", "pass", (), f"No ROI is above {_HIGH_ROI}.")
        return
    text = (
        f"The ROI of {listing(media[high])} is above {_HIGH_ROI}, which is rare. If "
        "the outcome is not in the currency of the spend, give the money that one unit of it is "
        "worth, with value or --value. Otherwise calibrate the channel with a lift test."
    )
    status = "fail" if (lower[high] > _HIGH_ROI).any() else "warn"
    yield Check(i, "plausible_returns", status, tuple(media[high]), text)


def _calendar(analysis: Analysis, i: int) -> Iterator[Check]:
    """Whether spend repeats from year to year, once its trend is taken out."""
    panel, media = analysis.panel, np.array(analysis.model.media, object)
    year, periods = round(panel.calendar.per_year), panel.train[i]
    year -= year % 7 * (year > 300)  # so that daily data meet the same weekday
    if year < 4 or periods < max(1.5 * year, year + 12):
        return
    spend = np.stack([panel.inputs.columns[c][i, analysis.model.lag :][:periods] for c in media], 1)
    swings = scipy.signal.detrend(spend, axis=0)
    early, late = (part - part.mean(axis=0) for part in (swings[:-year], swings[year:]))
    sizes = np.linalg.norm(early, axis=0) * np.linalg.norm(late, axis=0)
    repeats = ((early * late).sum(axis=0) > _PREDICTED * sizes) & (np.ptp(spend, axis=0) > 0)
    if not repeats.any():
        yield Check(i, "calendar", "pass", (), "No channel's spend repeats from year to year.")
        return
    text = (
        f"Spend on {listing(media[repeats])} repeats from year to year, so its effect is hard to "
        "tell from the season. Vary its timing, or run a lift test."
    )
    yield Check(i, "calendar", "warn", tuple(media[repeats]), text)


def _flexible(analysis: Analysis, i: int) -> Iterator[Check]:
    """Least squares of the outcome on the channels' fitted effects, beside a baseline with no
    priors. A channel's coefficient is 1 if its return survives.
    """
    media, effects = np.array(analysis.model.media, object), _effects(analysis)[i]
    # The fitted baseline is taken out first, so that the flexible one need only add to it.
    y = analysis.outcomes[i, :, 0] - analysis.parts()[i, :, :, 0].sum(axis=0) + effects.sum(axis=0)
    seen, active = ~np.isnan(analysis.panel.training_y[i, :, 0]), np.ptp(effects, axis=1) > 0
    for baseline in _baselines(analysis, i):
        basis = scipy.linalg.orth(baseline[seen[: len(baseline)]])
        if (spare := seen.sum() - basis.shape[1] - active.sum()) >= _LEAST_SPARE:
            break
    else:
        return
    errors, x = (a - basis @ (basis.T @ a) for a in (y[seen], effects[active][:, seen].T))
    sizes = np.linalg.norm(effects[active][:, seen], axis=1)
    inverse = np.linalg.inv((x / sizes).T @ (x / sizes) + 1e-12 * np.eye(len(sizes)))
    ratio = inverse @ (x / sizes).T @ errors / sizes
    error = np.sqrt(np.sum((errors - x @ ratio) ** 2) / spare * np.diagonal(inverse)) / sizes
    estimate, lower, upper = returns.default(analysis).by_series[i, active, 0, 0].T
    with np.errstate(all="ignore"):
        claimed = (upper - lower) / 4 / np.abs(estimate)
    is_contradicted = np.abs(ratio - 1) > _APART * np.hypot(error, claimed)
    is_lost = (lower > estimate / 2) & (error > 1)  # it was sure, and now nothing is known
    is_lost &= not (
        (analysis.options.sampling and analysis.options.sampling.lifts) or analysis.pooled
    )
    if not (moved := np.flatnonzero(is_contradicted | is_lost)).size:
        text = "Every return survives a more flexible baseline."
        yield Check(i, "flexible_baseline", "pass", (), text)
        return
    figures = (
        f"'{media[active][j]}' would be {ratio[j] * estimate[j]:.3g} (standard error "
        f"{error[j] * abs(estimate[j]):.2g}) instead of {estimate[j]:.3g}"
        for j in moved
    )
    text = (
        f"With a more flexible baseline, the return of {', and of '.join(figures)}. Such a return "
        "rests on what the model assumes about the season and the trend, and not on the data alone."
    )
    yield Check(i, "flexible_baseline", "warn", tuple(media[active][moved]), text)


def _baselines(analysis: Analysis, i: int) -> Iterator[Float[np.ndarray, "time k"]]:
    """A bending trend and the controls: with an effect for each week of the year, and without."""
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
        phase = np.rint(time % per_year * slots / per_year) % slots
        yield np.hstack([plain, phase[:, None] == np.arange(slots)])
    yield plain
