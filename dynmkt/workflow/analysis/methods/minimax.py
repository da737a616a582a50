"""What the intervals of a minimax fit rest on, and when its standard errors mislead."""

from collections.abc import Iterator

import numpy as np

from dynmkt.data.panel import Note
from dynmkt.errors import listing
from dynmkt.workflow.analysis.base import Analysis

_INFLATED = 3  # times the Kalman fit's sandwich error, from which the minimax one is named
_FLAT = 1.5  # times the Kalman fit's plain error, from which a flat criterion is the cause


def basis(analysis: Analysis) -> dict[str, np.ndarray]:
    """By series, whether its intervals are the bootstrap's or the paper's, and the replicates."""
    bootstrap, chosen = analysis.results.bootstrap, analysis.bootstrapped
    kinds = np.array(["paper", "bootstrap", None], object)
    return {
        "intervals": kinds[np.where(analysis.ok, chosen, -1)],
        "replicates": chosen * (0 if bootstrap is None else bootstrap.replicates),
    }


def notes(analysis: Analysis, i: int) -> Iterator[Note]:
    """The notes on the uncertainty of a series in panel C or D."""
    shift = "Minimax estimates are shifted on purpose, usually towards less carry-over"
    if analysis.bootstrapped[i]:
        advice = "Use the bootstrap interval."
        yield Note(
            i,
            "shifted",
            f"{shift}. The bootstrap intervals take that shift out, so an estimate may lie off "
            "their centre or outside them. The paper's intervals do not allow for it.",
        )
    else:
        advice = "Judge the uncertainty by the Kalman fit."
        remedy = "For intervals that allow for it, set bootstrap (--bootstrap) above 0."
        if analysis.results.bootstrap is not None:
            remedy = f"This series could not be bootstrapped. {advice}"
        yield Note(
            i,
            "shifted",
            f"{shift}. These intervals are the paper's, and do not allow for the shift. {remedy}",
        )
    names = np.array([p.name for p in analysis.model.parameters()])
    wanted = np.array([not p.is_variance for p in analysis.model.parameters()])
    robust, kalman = analysis.params, analysis.filters["kalman"].params
    if (pinned := wanted & (robust["se"][i] < kalman["se"][i] / 2)).any():
        yield Note(
            i,
            "pinned",
            f"Gamma, more than the data, pins down {listing(names[pinned])}: the paper's standard "
            f"error is under half the Kalman one. {advice}",
        )
    errors = robust["se_sandwich"][i], kalman["se_sandwich"][i]
    if (inflated := wanted & (errors[0] > _INFLATED * errors[1])).any():
        most = np.max(errors[0][inflated] / errors[1][inflated])
        cause = (
            "the criterion is almost flat in one direction, as when its peak is about to vanish, "
            "and the sandwich divides by that curvature twice"
            if (robust["se"][i] > _FLAT * kalman["se"][i])[inflated].any()
            else "each period's score is far larger than the criterion's curvature implies, as "
            "when the filter is close to breaking down"
        )
        yield Note(
            i,
            "inflated",
            f"The paper's sandwich errors of {listing(names[inflated])} are up to {most:,.0f} "
            "times the Kalman ones. At this gamma "
            f"{cause}. They do not measure the uncertainty. {advice}",
        )
