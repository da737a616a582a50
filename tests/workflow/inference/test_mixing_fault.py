"""Series on which the wear-out chains cannot mix are set aside before any sampling."""

import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist

import dynmkt as dm
from dynmkt.cli import main
from dynmkt.workflow.inference import sampling
from tests import themes

pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
MODEL = dm.models.Wearout("calls", media=themes.THEMES)
STEADY = themes.always_on()
FLIGHTED = themes.market(periods=156)[list(STEADY)]


class StartedError(BaseException):
    """It stops a posterior where its chains would start, and holds their series' keys."""


@pytest.fixture(autouse=True)
def stop_at_the_chains(monkeypatch):
    def stop(model, panel, *_):
        raise StartedError(panel.keys)

    monkeypatch.setattr(sampling, "run", stop)


def test_themes_that_never_rest_are_refused_with_the_reason_and_the_way_on(tmp_path, capsys):
    with pytest.raises(dm.InputError, match=r"never off air.*MarketingMix.*method='nuts'"):
        dm.sample(MODEL, STEADY)
    STEADY.to_csv(path := tmp_path / "steady.csv", index=False)
    assert main(["wearout", str(path), "--y", "calls", "--media", ",".join(themes.THEMES)]) != 0
    assert "--method nuts" in capsys.readouterr().err


def test_only_that_series_of_a_batch_is_set_aside():
    data = pd.concat([STEADY.assign(brand="steady"), FLIGHTED.assign(brand="flighted")])
    with pytest.raises(StartedError) as started:
        dm.sample(MODEL, data, by="brand")
    assert list(started.value.args[0]["brand"]) == ["flighted"]


def test_the_screen_that_a_fit_passes_through_does_not_refuse():
    assert not (dm.check(MODEL, STEADY).checks["status"] == "fail").any()


@pytest.mark.parametrize(
    ("model", "data", "options"),
    [
        (MODEL, STEADY, {"method": "nuts"}),
        (MODEL, STEADY, {"max_tree_depth": 10}),
        (MODEL, STEADY, {"fixed": {"quality_var": 0.01}}),
        (MODEL, STEADY, {"priors": {"forgetting": dist.Normal(-6, 1)}}),
        (MODEL, STEADY, {"holdout": 52}),
        (MODEL, STEADY.assign(call=FLIGHTED["call"]), {}),
        (MODEL, STEADY.assign(call=0.0), {}),
        (MODEL, STEADY.assign(calls=STEADY["calls"] * 0.98 ** np.arange(156)), {}),
        (dm.models.Wearout("calls", media=themes.THEMES[:3]), STEADY, {}),
        (dm.models.Wearout("calls", media=themes.THEMES, variant=1), STEADY, {}),
    ],
)
def test_whatever_may_mix_is_sampled(model, data, options):
    with pytest.raises(StartedError):
        dm.sample(model, data, **options)
