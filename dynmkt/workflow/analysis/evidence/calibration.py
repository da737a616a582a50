"""What lift tests show about a channel by themselves, and how far the model goes beyond that."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from dynmkt.data.panel import Note
from dynmkt.forecasting.accuracy import Z95
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.analysis.evidence.confounding import media_effects
from dynmkt.workflow.spec import lifts

_BEYOND = 2  # the model's average return over the top of the tested return's interval


class TestedReturn(NamedTuple):
    """The outcome for each unit of spend that the tests of one channel moved in some series.

    Several tests are weighted by their precision. `reaches_zero` says that one of them compared
    some spend with none.
    """

    series: list[int]
    channel: int
    estimate: float
    error: float
    reaches_zero: bool


def measure(tests: Any) -> Iterator[TestedReturn]:
    """From the saved rows of the lift tests."""
    groups = defaultdict(list)
    for rows in lifts.by_test(tests):
        moved = sum((row.during - row.without) * row.share * row.periods for row in rows)
        reaches_zero = any(min(row.without, row.during) == 0 for row in rows)
        key = tuple(int(row.series) for row in rows), int(rows[0].channel)
        if moved:
            groups[key].append((rows[0].lift / moved, (moved / rows[0].error) ** 2, reaches_zero))
    for (series, channel), figures in groups.items():
        returns, precisions, at_zero = np.array(figures).T
        estimate, error = np.average(returns, weights=precisions), precisions.sum() ** -0.5
        yield TestedReturn(list(series), channel, float(estimate), error, bool(at_zero.any()))


def _tested(analysis: Analysis) -> Iterator[TestedReturn]:
    sampling = analysis.options.sampling
    tests = measure((sampling and sampling.lifts) or ())
    return (test for test in tests if analysis.ok[test.series].all())


def shows_effect(analysis: Analysis) -> Bool[np.ndarray, "series channel"]:
    """Whether lift tests found a return that is clearly above zero."""
    shown = np.zeros((len(analysis.ok), len(analysis.model.media)), bool)
    for test in _tested(analysis):
        shown[test.series, test.channel] |= test.estimate > Z95 * test.error
    return shown


def warnings(analysis: Analysis) -> Iterator[Note]:
    """A test that leaves spend running measures the slope of the response, and not its height.

    The model can then agree with the test at almost any ROI, by bending its saturation curve.
    """
    model = analysis.model
    for test in (test for test in _tested(analysis) if not test.reaches_zero):
        channel = model.media[test.channel]
        seen = ~np.isnan(analysis.outcomes[test.series, :, 0])
        spend = analysis.panel.inputs.columns[channel][test.series, model.lag :][seen].sum()
        brought = media_effects(analysis)[test.series, test.channel].sum()
        if spend > 0 and brought / spend > _BEYOND * (test.estimate + Z95 * test.error):
            text = (
                f"The ROI of '{channel}' may be far too high. Lift tests found {test.estimate:.2g} "
                f"in {model.outcomes[0]} for each unit that they moved, but the model credits "
                f"{brought / spend:.2g} to each unit of usual spend. That figure rests on the "
                "assumed saturation curve. To measure it, run a test that stops the spend."
            )
            yield from (Note(i, "lift_extrapolated", text) for i in test.series)
