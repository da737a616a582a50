"""The small interface, the released members beside it, and what wrappers pass on."""

import dataclasses
import inspect
import subprocess
import sys

import cloudpickle
import numpy as np
import pytest

import dynmkt as dm
from dynmkt import models as m
from dynmkt.models.base.compat import ReleasedMembers
from dynmkt.models.base.model import response_scale
from dynmkt.models.base.wrapper import Wrapper
from tests import catalogue, themes
from tests.markets import MODEL, fit, market, notes
from tests.workflow.models.test_own_models import LocalLevel

MEMBERS = {name for name in vars(m.Model) if name[0] != "_"} - set(m.Model.__dataclass_fields__)
RELEASED = [name for name in vars(ReleasedMembers) if name[0] != "_"]
OPTIONAL = "column_roles data_needs search_hints sampler_hints media_terms closed_forms reporting"


def test_the_interface_is_small_and_the_catalogue_uses_no_released_member():
    assert len(MEMBERS) <= 19 and len(RELEASED) == 33
    kinds = [
        kind for kind in vars(m).values() if inspect.isclass(kind) and issubclass(kind, m.Model)
    ]
    for kind in {base for model in kinds for base in model.__mro__} - {ReleasedMembers}:
        assert not set(vars(kind)) & set(RELEASED), kind


def test_a_wrapper_passes_on_every_member():
    assert MEMBERS - set(vars(Wrapper)) == {"named", "check_one_outcome"}  # both read the others


@pytest.mark.parametrize("name", RELEASED)
def test_an_override_of_any_released_member_reaches_its_optional_object(name):
    markers = {"constants": ("marker",), "costs": {"tv": "marker"}}
    marker, is_method = markers.get(name, object()), inspect.isfunction(getattr(m.Model, name))
    override = (lambda self, *arguments: marker) if is_method else property(lambda self: marker)
    model = type("Released", (LocalLevel,), {name: override})("sales")
    values = [v for trait in OPTIONAL.split() for v in vars(getattr(model, trait)).values()]
    bound = [v() for v in values if getattr(v, "__func__", None) is override]
    assert [value for value in values + bound if value == marker] == [marker]


def test_a_caller_gets_what_the_released_members_gave():
    bass, mix = m.Bass("units", market_size="guess"), m.MarketingMix("sales", media="tv")
    assert (bass.launches, bass.warm_up, bass.least_rows, bass.constants) == (
        True,
        3,
        4,
        ("guess",),
    )
    assert mix.needs_priors and mix.curved and mix.takes_text and not mix.flighted
    assert mix.settled(per_year=12, money=("tv",)).priced == ("tv",)
    assert m.MarkovSwitching("sales").climbs == 24 and themes.model().corrected
    assert (m.Wearout("calls", media="tv").knee(200.0), MODEL.knee(200.0)) == (2.0, 200.0)
    assert "nothing decays" in MODEL.remarks({"carryover": 1.0})[0]
    inputs = m.Inputs(np.arange(2.0))
    assert MODEL.objection(np.ones((2, 1)), inputs) is None and MODEL.settled(52, ()) is MODEL
    assert MODEL.read({}, inputs, np.ones((2, 1)))["goodwill"].tolist() == [1, 1]
    with pytest.raises(dm.InputError, match="No closed form"):
        MODEL.closed_form({}, inputs, np.zeros(1))


class Guarded(m.NerloveArrow):
    """A subclass as it was written for dynmkt 0.1."""

    climbs: int = 2
    exhibits = ("errors_ahead",)

    @property
    def warm_up(self):
        return len(self.drivers) + self.launches

    def knee(self, usual):
        return super().knee(usual) / 2

    def objection(self, y, inputs):
        return "It is too large." if np.nanmax(y) > 1e4 else super().objection(y, inputs)

    def remarks(self, estimated):
        return ["It is guarded.", *super().remarks(estimated)]


class Modern(Guarded):
    @property
    def data_needs(self):
        return dataclasses.replace(super().data_needs, min_rows=9)


def test_overrides_may_call_their_parents_and_each_other_and_be_wrapped():
    for model in (Guarded("sales", media="tv"), m.drifting(Modern("sales", media="tv"), "tv")):
        assert model.data_needs.warm_up == 1 and model.search_hints.n_starts == 2
        assert response_scale(model, 10.0) == 5 and model.reporting.exhibits == ("errors_ahead",)
        assert model.data_needs.validate_series(np.ones((2, 1)), None) is None
        assert len(model.reporting.notes({"carryover": 1.0})) >= 2
    assert model.data_needs.min_rows == model.least_rows == 9


def test_a_released_mixin_or_override_leaves_the_rest_of_a_catalogue_model_alone():
    class Noted(m.Model):
        warm_up = 9

    class Launch(Noted, m.Bass):
        pass

    class Costed(m.MarketingMix):
        costs = property(lambda self: {"tv": "bill"})

    class Priced(m.MarketingMix):
        priced = property(lambda self: self.drivers[:1])

    launch, costed = Launch("units"), Costed("sales", media="tv", controls="bill")
    assert (launch.data_needs.warm_up, launch.data_needs.launches, launch.least_rows) == (
        9,
        True,
        4,
    )
    assert (costed.priced, costed.constants, costed.drivers) == (("tv",), ("bill",), ("tv",))
    assert Priced("sales", media="tv").media_terms.priced == ("tv",)


def test_a_released_subclass_from_a_notebook_reaches_a_worker():
    class Local(m.NerloveArrow):
        warm_up = 7

    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).data_needs.warm_up)"
    sent = cloudpickle.dumps(Local("sales"))
    assert subprocess.check_output([sys.executable, "-c", code], input=sent).strip() == b"7"


def test_a_released_subclass_is_obeyed_in_a_fit():
    data = market().assign(region=["North"] * 90 + ["Huge"] * 18)
    data.loc[100, "sales"] = 1e5
    result = fit(data, Guarded("sales", media="tv"))
    assert result.series["status"].to_dict() == {"Huge": "unsuitable", "North": "ok"}
    assert "It is too large." in notes(result) and "It is guarded." in notes(result)


def test_a_drifting_model_keeps_its_outcomes_half_life_and_particle_correction():
    hierarchy = catalogue.CASES["classical"].model
    assert m.drifting(hierarchy, "effect[experience,tv]").outcomes == hierarchy.outcomes
    params = {p.name: 0.5 for p in MODEL.parameters()}
    derived = m.drifting(MODEL, "tv").derived(params, m.Inputs(np.arange(2.0)))
    assert derived["half_life"] == pytest.approx(1)
    wearout = m.drifting(themes.model(), "potency")
    assert wearout.sampler_hints.uses_particles and wearout.media_terms.flighted
    assert wearout.reporting.exhibits == themes.model().reporting.exhibits


class Peaked(LocalLevel):
    def derived(self, params, inputs):
        return {"peak_time": params["level"] ** 0.5}


def test_no_model_is_recognised_by_the_name_of_a_quantity():
    summary = fit(market(), Peaked("sales")).summary()
    assert "peak_time" in summary and "adoption" not in summary.casefold()


def test_a_fit_and_a_posterior_share_a_base_and_neither_inherits_from_the_other():
    assert dm.Fit.__bases__ == dm.Posterior.__bases__ == (dm.Result,)
    result = fit(market())
    assert not isinstance(result, dm.Posterior | dm.DriftingFit)
    assert result.roi["estimate"].tolist() == result.returns()["average"].tolist()
    assert isinstance(dm.Posterior(result._analysis), dm.Fit)  # as released programs expect
