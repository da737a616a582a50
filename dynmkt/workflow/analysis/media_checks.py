"""Whether what a model credits to its channels can be believed."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from dynmkt.errors import listing
from dynmkt.workflow.analysis import returns
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.analysis.evidence import confounding, significance
from dynmkt.workflow.analysis.evidence.confounding import media_effects
from dynmkt.workflow.inference.check import Check

_LARGE, _NEARLY_ALL = 0.5, 0.9  # media's share of the outcome
_HIGH_ROI = 20
_APART = 3.0  # standard errors


def media_share(analysis: Analysis) -> Float[np.ndarray, " series"]:
    """The fraction of the outcome that the paid channels are credited with."""
    total = np.nansum(analysis.outcomes[..., 0], axis=1)
    if not analysis.ok.any():
        return total + np.nan
    credited = media_effects(analysis).sum(axis=(1, 2))
    return credited / np.where(analysis.ok & (total > 0), total, np.nan)


def run(analysis: Analysis) -> Iterator[Check]:
    """The ROIs of any model are checked. The other checks are for a model that asks for them."""
    if not analysis.model.reporting.media_checks:
        for i in analysis.fitted().tolist():
            yield from _returns(analysis, i)
        return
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
    credited = media_effects(analysis)[i][:, seen].sum(axis=0)
    left = analysis.parts()[i, :, seen, 0].sum(axis=1) - credited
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
        "mostly from the priors, which are assumptions. Vary the spend more, add data, or run a "
        "lift test."
    )
    return Check(i, "evidence", "warn", (), text)


def _returns(analysis: Analysis, i: int) -> Iterator[Check]:
    media = np.array(analysis.model.media, object)
    if not (is_money := np.isin(media, analysis.records.money)).any():
        return
    estimate, lower, upper = returns.default(analysis).by_series[i, :, 0, 0].T
    high, negative = is_money & (estimate > _HIGH_ROI), is_money & (upper < 0)
    if not (high | negative).any():
        text = f"No ROI is above {_HIGH_ROI}, or clearly below zero."
        yield Check(i, "plausible_returns", "pass", (), text)
        return
    texts = []
    if high.any():
        texts.append(
            f"The ROI of {listing(media[high])} is above {_HIGH_ROI}, which is rare. Check that "
            "the outcome and the spend are in the same units of money. A marketing mix can "
            "convert the outcome with value or --value, and be calibrated with a lift test."
        )
    if negative.any():
        texts.append(
            f"The ROI of {listing(media[negative])} is clearly below zero, and advertising seldom "
            "lowers the outcome. If spend rises when demand is weak, add a control for demand."
        )
    status = "fail" if (lower[high] > _HIGH_ROI).any() else "warn"
    yield Check(i, "plausible_returns", status, tuple(media[high | negative]), " ".join(texts))


def _calendar(analysis: Analysis, i: int) -> Iterator[Check]:
    if (repeats := confounding.repeats_yearly(analysis).get(i)) is None:
        return
    media = np.array(analysis.model.media, object)
    if not repeats.any():
        yield Check(i, "calendar", "pass", (), "No channel's spend repeats from year to year.")
        return
    text = (
        f"Spend on {listing(media[repeats])} repeats from year to year, so its effect is hard to "
        "tell from the season. Vary its timing, or run a lift test."
    )
    yield Check(i, "calendar", "warn", tuple(media[repeats]), text)


def _flexible(analysis: Analysis, i: int) -> Iterator[Check]:
    """Whether each return survives a baseline that has no priors."""
    media = np.array(analysis.model.media, object)
    sizes = confounding.flexible_sizes(analysis)[:, i]
    if not (active := ~np.isnan(sizes[0])).any():
        return
    ratio, error, _ = sizes[:, active]
    estimate, lower, upper = returns.default(analysis).by_series[i, active, 0, 0].T
    with np.errstate(all="ignore"):
        claimed = (upper - lower) / 4 / np.abs(estimate)
    is_contradicted = np.abs(ratio - 1) > _APART * np.hypot(error, claimed)
    is_lost = (lower > estimate / 2) & (error > 1)  # it was sure, and now nothing is known
    is_lost &= not (
        (analysis.options.sampling and analysis.options.sampling.lifts) or analysis.pooled
    )
    seemed_real = ~significance.by_estimates(analysis)[i, : len(media)]
    is_lost |= (seemed_real & confounding.could_be_season(analysis)[i])[active]
    if not (moved := np.flatnonzero(is_contradicted | is_lost)).size:
        text = "No return changes materially when the trend and the season are made more flexible."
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
