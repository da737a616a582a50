"""Which geo test to run, in words, tables and charts."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dynmkt.errors import counted
from dynmkt.report.formats import Sheet, percent, share, short
from dynmkt.report.front import charts
from dynmkt.report.front.exhibits import Exhibit
from dynmkt.report.geo.story import FEW_CONTROLS, Facts, Story, Tables, change, places

_LISTED, _DRAWN = 8, 5
_LARGE_EFFECT, _MANY_ALARMS = 0.2, 0.1


def curves(facts: Facts, tables: Tables) -> dict[str, pd.DataFrame]:
    """The effect and the power of the first few tests, by a name for each."""
    return {
        f"{rank}: {counted(row['size'], 'region')}, {counted(row['periods'], facts['period'])}": (
            tables["power"].loc[[rank], ["effect", "power"]]
        )
        for rank, row in _leading(tables["designs"], _DRAWN).iterrows()
    }


def _leading(designs: pd.DataFrame, count: int) -> pd.DataFrame:
    """The first few tests, with the first of each length."""
    firsts = designs.drop_duplicates("periods").index
    return designs.loc[sorted({*designs.index[:count], *firsts})]


def story(facts: Facts, tables: Tables) -> Story:
    best = tables["designs"].iloc[0]
    doubts = list(_doubts(facts, best))
    return Story(
        f"A geo test design for {facts['outcome']}",
        f"From {facts['source']}, with {counted(facts['usable_regions'], 'usable region')}.",
        "unreliable" if not best["feasible"] else "caution" if doubts else "reliable",
        [*_advice(facts, best), *_channel(facts, tables)],
        doubts,
        list(_cards(facts, best)),
        list(_remarks(facts)),
        facts["notes"],
        list(_exhibits(facts, tables)),
        ["designs", "channels"],
    )


def _advice(facts: Facts, best: Any) -> Iterator[str]:
    test = f"{places(best['regions'], 30)} for {counted(best['periods'], facts['period'])}"
    is_judged = facts["effect"] is not None or np.isfinite(best["power_at_limit"])
    if best["feasible"]:
        yield f"{'Cut' if facts['cut'] else 'Add'} spend in {test}."
    else:
        kind = "affordable test" if np.isfinite(best["power_at_limit"]) else "test"
        tried = f"No {kind} can" if facts["is_searched"] else "This test cannot"
        effect = "the effect" if is_judged else "the effect of a cut"
        yield f"{tried} see {effect}. A test would most likely show nothing."
    text = "That test" if best["feasible"] else f"The best-ranked test is in {test}. It"
    text += (
        f" has a chance of {percent(facts['power'])} to detect a change of "
        f"{change(best['detectable_effect'])} in those regions' {facts['outcome']}, which is "
        f"{short(abs(best['detectable_lift']))} in all."
    )
    if np.isfinite(best["spend_needed"]):
        source = "the fit's" if facts["roi_is_fitted"] else "an assumed"
        text += (
            f" At {source} ROI of {short(facts['roi'])}, that takes "
            f"{'a cut of' if facts['cut'] else 'an extra spend of'} {short(best['spend_needed'])}."
        )
    if facts["effect"] is not None:
        power = percent(best["power_at_effect"])
        text += f" Its power for an effect of {facts['effect']:.1%} is {power}."
    if np.isfinite(best["power_at_limit"]):
        is_dark = facts["cut"] and not (facts["budget"] or np.inf) < best["usual_spend"]
        is_dark = is_dark and np.isfinite(best["usual_spend"])
        limit = (
            f"a cut of all their usual spend, {short(best['usual_spend'])}"
            if is_dark
            else f"the whole budget of {short(facts['budget'])}"
        )
        text += f" With {limit}, its power is {percent(best['power_at_limit'])}."
    if not best["feasible"]:
        text += (
            " Allow more money, a larger share of the market or another length, or test a larger "
            "channel."
        )
    yield text


def _channel(facts: Facts, tables: Tables) -> Iterator[str]:
    if (channels := tables.get("channels")) is not None:
        name, row = channels.index[0], channels.iloc[0]
        if not row.value_of_test:
            yield (
                "According to the fit, no channel's test would change the plan: the fit is "
                "already sure, or the test is too small to sway it. The design is for "
                f"'{facts['channel']}'."
            )
            return
        yield (
            f"The channel most worth testing is '{name}'. Its marginal ROI is "
            f"{short(row.marginal_roi)}, give or take {short(row.marginal_roi_sd)} if the fit may "
            "be biased. A test is "
            f"expected to improve a plan like the latest year's by {short(row.value_of_test)}. The "
            f"design is for '{facts['channel']}'."
        )


def _doubts(facts: Facts, best: Any) -> Iterator[str]:
    if best["false_alarm_rate"] > _MANY_ALARMS:
        yield (
            f"{percent(best['false_alarm_rate'])} of the placebos raised a false alarm, where 5% "
            "are expected to. These regions are harder to predict than the model allows for."
        )
    if best["own_false_alarms"] >= max(2, best["own_placebos"] / 3):
        yield (
            f"{best['own_false_alarms']} of the {best['own_placebos']} placebos in these very "
            "regions raised a false alarm. Look for something that set them apart lately."
        )
    if (controls := facts["usable_regions"] - best["size"]) < FEW_CONTROLS:
        yield f"Only {counted(controls, 'control region')} would be left, so every figure is rough."
    if abs(best["detectable_effect"]) > _LARGE_EFFECT:
        yield (
            f"Few campaigns move the outcome by {abs(best['detectable_effect']):.0%}. A smaller "
            "effect would most likely be missed."
        )
    if not facts["cut"] and best["spend_needed"] > 2 * best["usual_spend"] > 0:
        yield (
            f"The extra spend is {best['spend_needed'] / best['usual_spend']:.1f} times what these "
            "regions usually get. The ROI falls as a channel saturates, so more may be needed."
        )


def _cards(facts: Facts, best: Any) -> Iterator[tuple[str, str, str]]:
    size = f"{counted(best['size'], 'region')}, {share(best['market_share'])} of the market"
    yield "Length", counted(best["periods"], facts["period"]), size
    power = f"With a power of {percent(facts['power'])}"
    yield "Least detectable effect", change(best["detectable_effect"]), power
    if np.isfinite(best["spend_needed"]):
        title = "Cut needed" if facts["cut"] else "Extra spend needed"
        yield title, short(best["spend_needed"]), f"At an ROI of {short(facts['roi'])}"
    placebos = f"In {counted(best['placebos'], 'placebo')}, where 5% is expected"
    yield "False alarms", percent(best["false_alarm_rate"]), placebos


def _remarks(facts: Facts) -> Iterator[str]:
    chosen, judged = (" to ".join(map(str, facts[name])) for name in ("chosen_on", "judged_on"))
    if facts["is_searched"]:
        yield (
            f"The tests are chosen and ranked on {chosen}, and every figure is judged on "
            f"{judged}. A lower-ranked test that looks a little better there has most likely been "
            "lucky."
        )
    else:
        yield f"Every figure is judged on {judged}."
    if facts["cooldown"]:
        cooldown = counted(facts["cooldown"], facts["period"])
        yield f"The lift is counted for {cooldown} after the test too."
    if facts["roi"] is None and facts["channel"] is None:
        yield "For the spend that a test needs, give an ROI or a fitted mix."


def _exhibits(facts: Facts, tables: Tables) -> Iterator[Exhibit]:
    designs = tables["designs"]
    lead = "The effect is the least that a test detects, as a share of its regions' outcome."
    folded = {f"All {len(designs)} tests, with every region": _sheet(facts, designs, 1000)}
    sheet = _sheet(facts, _leading(designs, _LISTED), 3)
    yield Exhibit("designs", "The tests, best first", [lead], designs, sheet, folded=folded)
    lead = (
        "Power is the chance that the test's 95% interval excludes zero. With no effect, it is the "
        "chance of a false alarm."
    )
    figure = charts.power_curves(curves(facts, tables), facts["power"])
    yield Exhibit("power", "Power", [lead], tables["power"], figures={"": figure})
    if (channels := tables.get("channels")) is not None:
        names = [
            "spend",
            "marginal_roi",
            "marginal_roi_sd",
            "test_spend",
            "test_roi_se",
            "value_of_test",
        ]
        rows = [[str(name), *map(short, row)] for name, *row in channels[names].itertuples()]
        header = [
            "Channel",
            "Spend",
            "Marginal ROI",
            "Give or take",
            "Test's spend",
            "Test's ROI error",
            "Gain from a test",
        ]
        lead = (
            "A test is worth most where much is spent, the marginal ROI could lie on either side "
            "of the other channels', and the test can tell which. The gain is that expected "
            "from knowing which way to move 30% of the channel's spend."
        )
        yield Exhibit("channels", "Which channel to test", [lead], channels, Sheet(header, rows))


def _sheet(facts: Facts, designs: pd.DataFrame, named: int) -> Sheet:
    columns = {
        "Rank": map(str, designs.index),
        f"{facts['period'].capitalize()}s": map(str, designs["periods"]),
        "Market": map(share, designs["market_share"]),
        "Effect": map(change, designs["detectable_effect"]),
    }
    if designs["spend_needed"].notna().any():
        columns["Cut" if facts["cut"] else "Spend"] = map(short, designs["spend_needed"])
    if not designs["feasible"].all():
        columns["Feasible"] = map({True: "yes", False: "no"}.__getitem__, designs["feasible"])
    columns["False alarms"] = map(percent, designs["false_alarm_rate"])
    columns["Regions"] = map(lambda regions: places(regions, named), designs["regions"])
    return Sheet(list(columns), list(zip(*columns.values(), strict=True)), (0, len(columns) - 1))
