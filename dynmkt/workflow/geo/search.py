"""From a user's limits to the appraised sets of regions, whatever money is at stake."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dynmkt.errors import InputError, counted, listing
from dynmkt.experiments import candidates, power
from dynmkt.experiments.placebos import Regions
from dynmkt.experiments.power import Appraisal
from dynmkt.workflow.geo.regions import RegionPanel
from dynmkt.workflow.jobs.running import Runner

_USUAL_SHARE = 0.3


class Limits(NamedTuple):
    """The arguments of `dm.geo.design` that say which regions may be treated."""

    treated: Any
    include: Any
    exclude: Any
    never_treat: Any
    max_regions: int | None
    max_share: float | None


class Search(NamedTuple):
    """The candidate sets of regions, which were chosen on the panel's first `split` periods."""

    appraisals: list[Appraisal]
    shares: Float[np.ndarray, " region"]
    usable: int
    split: int


def run(
    panel: RegionPanel, limits: Limits, horizons: list[int], seed: int, runner: Runner
) -> Search:
    length, period = len(panel.ticks), panel.calendar.period
    if length < (needed := power.least_periods(max(horizons))):
        raise InputError(
            f"There is too little history: the data have {counted(length, period)}, and a design "
            f"that counts {max(horizons):,} needs at least {needed:,}, so that power can be judged "
            f"on {period}s that did not choose the regions. Add earlier data, or shorten the test."
        )
    split = power.choosing_periods(length, max(horizons))
    kept = np.setdiff1d(np.arange(len(panel.names)), panel.find(limits.exclude, "exclude"))
    usable = panel.usable(kept, [slice(split), slice(split, None)])
    shares = panel.shares(slice(split, None))
    rules = _rules(panel, limits, usable, shares)
    early, market = (panel.market(usable, len(usable), end, end) for end in (split, length))
    proposed = candidates.propose(early, rules, shares[usable], max(horizons), seed)
    tasks = [power.Task(early, market, sets, horizons, seed) for sets in proposed.values()]
    appraisals = [
        appraisal._replace(regions=usable[appraisal.regions])
        for appraised in runner.map(power.appraise, tasks)
        for appraisal in appraised
    ]
    if not appraisals:
        raise InputError("The regions that may be treated have too many blanks to judge a test by.")
    return Search(appraisals, shares, len(usable), split)


def _rules(
    panel: RegionPanel, limits: Limits, usable: Regions, shares: np.ndarray
) -> candidates.Rules:
    """The rules, with each region given by its place among the usable ones."""
    is_fixed = limits.treated is not None
    if is_fixed and len(panel.find(limits.include, "include")):
        raise InputError(
            "treated fixes the regions, and include lets others join them. Give one of the two."
        )
    option = "treated" if is_fixed else "include"
    included = panel.find(limits.treated if is_fixed else limits.include, option)
    if is_fixed and not len(included):
        raise InputError("treated must name at least one region. Leave it out to have them chosen.")
    allowed = np.setdiff1d(usable, panel.find(limits.never_treat, "never_treat"))
    if len(barred := np.setdiff1d(included, allowed)):
        raise InputError(
            f"{option} has {listing(panel.named(barred))}, which cannot be treated: it is in "
            "exclude or never_treat, or has too few outcomes."
        )
    if len(usable) <= max(len(included), 1) or not len(allowed):
        lacking = "control region" if len(allowed) or len(usable) < 2 else "region to treat"
        raise InputError(
            f"There is no usable {lacking} among the {counted(len(panel.names), 'region')} in "
            f"'{panel.by}'. A test needs regions to treat, and others to leave alone."
        )
    most = min(limits.max_regions or len(usable) // 2, len(usable) - 1)
    least = shares[included].sum() if len(included) else shares[allowed].min()
    if limits.max_regions is not None and len(included) > limits.max_regions:
        raise InputError(f"{option} has {len(included)} regions, but max_regions is {most}.")
    if limits.max_share is not None and least > limits.max_share:
        subject = f"The regions of {option} have" if len(included) else "The smallest region has"
        raise InputError(
            f"{subject} {least:.1%} of the market, which is over the max_share of "
            f"{limits.max_share:g}. Raise it."
        )
    optional = allowed[:0] if is_fixed else np.setdiff1d(allowed, included)
    included, optional = (np.searchsorted(usable, regions) for regions in (included, optional))
    return candidates.Rules(included, optional, most, limits.max_share or max(_USUAL_SHARE, least))
