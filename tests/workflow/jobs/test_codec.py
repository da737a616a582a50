"""The names in a saved file, which no change to the code may alter."""

import dataclasses
import json
import zipfile

import pytest

import dynmkt as dm
from dynmkt import models as m
from dynmkt.bayes.mcmc.chains import Draws
from dynmkt.data.panel import build
from dynmkt.data.tidy import Layout
from dynmkt.data.time.calendar import Calendar
from dynmkt.data.time.patterns import Pattern
from dynmkt.estimation.conservatism import Limit
from dynmkt.estimation.refitting.bootstrap import Bootstrap
from dynmkt.estimation.refitting.pooling import Pooling
from dynmkt.estimation.solution import Solution, Standing, Verdict
from dynmkt.workflow.inference.check import Check
from dynmkt.workflow.inference.study import WildCell
from dynmkt.workflow.jobs import codec, recipes
from dynmkt.workflow.spec.options import Options
from dynmkt.workflow.spec.sampling_options import Sampling
from dynmkt.workflow.spec.specify import specify
from tests.markets import MODEL, market
from tests.stored import SAVED

CLASSES = {"solution": Solution, "draws": Draws, "options": Options, "layout": Layout}
CLASSES |= {"sampling": Sampling, "calendar": Calendar, "pattern": Pattern, "wild_cell": WildCell}
CLASSES |= {"check": Check, "bootstrap": Bootstrap, "pooling": Pooling}


@pytest.mark.parametrize("kind", codec.STORED)
def test_every_field_has_a_stored_name(kind):
    fields = getattr(CLASSES[kind], "_fields", None)
    fields = fields or [field.name for field in dataclasses.fields(CLASSES[kind])]
    assert set(codec._fields(kind, dict.fromkeys(codec.STORED[kind].split()))) == set(fields)


def keys(node, path=""):
    inner = node.items() if isinstance(node, dict) else ()
    return {path}.union(*(keys(value, f"{path}/{key}") for key, value in inner))


@pytest.mark.parametrize("name", ["version-1", "version-1-posterior", "version-2"])
def test_a_stored_file_is_written_again_under_the_same_names(name, tmp_path):
    dm.load(SAVED / f"{name}.dynmkt").save(tmp_path / "again.dynmkt")
    with (
        zipfile.ZipFile(SAVED / f"{name}.dynmkt") as a,
        zipfile.ZipFile(tmp_path / "again.dynmkt") as b,
    ):
        assert sorted(a.namelist()) == sorted(b.namelist())
        before, after = (json.loads(archive.read("manifest.json")) for archive in (a, b))
    assert keys(before) <= keys(after) and before["model"]["class"] == after["model"]["class"]


def test_the_stored_codes_and_the_names_of_private_classes_stay():
    for kind, names in {
        Standing: "FREE AT_BOUND FIXED IDLE CONSTANT TANGLED RIDGE",
        Verdict: "OK NOT_CONVERGED NOT_FINITE NOT_LINEAR EXACT_FIT TOO_SHORT",
        Limit: "STATISTIC GUARANTEE FLOOR NO_FIT",
    }.items():
        assert [kind[name] for name in names.split()] == list(range(len(kind)))
    assert recipes.describe(m.drifting(MODEL, "tv"))["class"] == "dynmkt.models.Drifting"
    curved = m.with_curves(m.NerloveArrow("sales", media="tv", response="hill"))
    assert recipes.describe(curved)["class"] == "dynmkt.models.Saturated"


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (
            m.MarketingMix("sales", media="tv", form="0.1"),
            "level,per_week,aired,sizes,cost,roi,active,nodes,correlation,control_units",
        ),
        (
            m.MarketingMix("sales", media="tv", holidays="US"),
            "level,per_week,aired,sizes,cost,roi,active,nodes,correlation,control_units,holidays,"
            "peaks,least_spreads,season,trend,first_time,periods,spend,frequency",
        ),
        (
            m.Wearout("sales", media="tv", controls="price", instruments="radio"),
            "first_time,periods,on_air[tv],deviation[price],emotional,first_stage,first_stage_var,"
            "first_stage_f",
        ),
        (
            m.Bass("sales", controls="price"),
            "spread[price],highest sale is among the last two,p,q,market_size",
        ),
        (m.Sethi("sales", media="tv"), "highest"),
        (m.ForecastCovariate(["sales", "radio"], controls="price"), "spread[price]"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_names_of_each_models_facts_stay(model, names):
    records, model, _ = specify(model, market(), None, Options())
    assert set(build(records, model, "mean").inputs.facts) == set(names.split(","))
