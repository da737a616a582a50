import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import dynmkt as dm
from dynmkt.data.provinces import demo_data
from tests import shared
from tests.markets import fit
from tests.oracles import minimax

MODEL = dm.models.NerloveArrow(y="donations", media=["radio", "calls"], intercept=False)
DATA = demo_data(0)


def provinces(data=DATA, **options):
    return fit(data, MODEL, by="province", holdout=52, **options)


@pytest.fixture(scope="module")
def result():
    return provinces(robust=True)


def criterion(params, gamma):
    """S for Ontario's training weeks by the printed equations, after the first fixes the state."""
    radio, calls, carryover, obs_var, state_var = params
    data = DATA[DATA["province"] == "Ontario"][:104]
    y, push = (
        data["donations"].to_numpy(),
        (radio * data["radio"] ** 0.5 + calls * data["calls"] ** 0.5).to_numpy(),
    )
    matrices = {"transition": carryover, "design": 1, "state_cov": state_var, "obs_cov": obs_var}
    matrices["initial_cov"] = carryover**2 * obs_var + state_var
    spec = {name: np.full((1, 1), value, float) for name, value in matrices.items()}
    spec |= {"state_intercept": push[1:, None], "obs_intercept": np.zeros(1)}
    spec["initial_mean"] = np.array([carryover * y[0] + push[1]])
    return minimax(spec, y[1:, None], gamma)[0] - np.log(2 * np.pi) / 2


def test_the_robust_fit_maximises_the_printed_criterion(result):
    end = result.path.loc[("Ontario", 20)]
    estimate, se, gamma = end["estimate"].to_numpy(), end["se"].to_numpy(), end["gamma"].iloc[0]
    assert_allclose(end["criterion"], criterion(estimate, gamma), rtol=1e-10)
    options = {"maxfev": 150, "initial_simplex": np.vstack([np.zeros(5), -0.1 * np.eye(5)])}
    better = minimize(
        lambda z: -criterion(estimate + z * se, gamma),
        np.zeros(5),
        method="Nelder-Mead",
        options=options,
    )
    assert -better.fun < end["criterion"].iloc[0] + 1e-6


def check_path(result):
    for key, path in result.path.xs("carryover", level="parameter").groupby(level=0):
        series, end = result.series.loc[key], path.iloc[-1]
        assert_allclose(1 / path["gamma"], np.linspace(0, 1 / series["gamma_min"], 21), rtol=1e-9)
        assert_allclose(path["kappa"], np.exp(1 - path["gamma"] / end["gamma"]))
        assert path["guaranteed"].all()
        assert path["statistic"].max() <= 3.84
        yield series["limit"], end


def test_the_path_runs_evenly_from_kalman_to_gamma_min(result):
    assert len(list(check_path(result))) == 5
    kalman = provinces()
    assert_allclose(
        result.path.xs(0, level="point")["estimate"], kalman.params["estimate"], rtol=1e-6
    )


@pytest.mark.thorough
def test_held_variances_stay_and_the_statistic_reaches_its_limit(result):
    held = provinces(robust=True, hold_variances=True, panel="C")
    variances = held.params.index.get_level_values("parameter").str.endswith("_var")
    assert_allclose(
        held.params["estimate"][variances],
        result.panels.xs("A", level="panel")["estimate"][variances],
    )
    reached = [end["statistic"] for limit, end in check_path(held) if limit == "statistic"]
    assert reached
    assert_allclose(reached, 3.84, atol=1e-3)


def test_the_road_map_chooses_the_panel_that_the_top_level_shows(result):
    for series in result.to_dict()["series"]:
        name = "robust" if series["kalman"]["jarque_bera_p"] < 0.05 else "kalman"
        chosen = series[name]
        assert series["panel"] == {"kalman": "AB", "robust": "CD"}[name][chosen["white_p"] < 0.05]
        assert all(series[key] == chosen[key] for key in chosen)
        assert series["robust"]["gamma"] == series["gamma_min"] == series["path"][-1]["gamma"]
        assert series["robust"]["loglik"] is series["kalman"]["gamma"] is None
    assert {"A", "C"} <= set(result.series["panel"])


def test_the_user_can_overrule_the_road_map(result):
    forced = provinces(robust=True, panel="D")
    assert_allclose(forced.params["estimate"], result.panels.xs("D", level="panel")["estimate"])
    effect = forced.params.xs("calls", level="parameter")
    assert_allclose(
        effect["paper_upper"] - effect["estimate"], 1.96 * effect["se_sandwich"], rtol=1e-4
    )


@pytest.mark.slow
def test_kappa_and_gamma_name_the_same_fits(result):
    half = provinces(kappa=0.5)
    assert_allclose(half.series["gamma"], result.series["gamma_min"] * (1 + np.log(2)))
    gamma = half.series.loc["Ontario", "gamma"]
    direct = provinces(gamma=gamma).params.loc["Ontario", "estimate"]
    assert_allclose(direct, half.params.loc["Ontario", "estimate"], rtol=1e-5)
    assert_allclose(provinces(kappa=0).series["loglik"], provinces().series["loglik"])
    with jax.enable_x64(True):
        system, y = half.system("Ontario")
        out = dm.filters.robust(system, y, gamma, length=104)
    assert_allclose(out.loglik, half.series.loc["Ontario", "criterion"])


def test_robust_results_do_not_depend_on_units_or_neighbours(result):
    data = DATA[DATA["province"] != "Atlantic"].iloc[::-1]
    other = provinces(data.assign(donations=data["donations"] * 1e6), robust=True)
    assert_allclose(
        other.series["gamma_min"], result.series["gamma_min"].drop("Atlantic") * 1e12, rtol=1e-4
    )
    assert_allclose(other.panels["t"], result.panels["t"].drop("Atlantic"), rtol=1e-4)


@pytest.mark.slow
def test_the_main_job_on_the_cheese_panel():
    data = dm.read(shared.path("data/cheese_panel.csv"))
    model = dm.models.NerloveArrow(y="volume", media="disp", controls="price")
    options = {"date": "week_index", "by": "retailer", "robust": True, "holdout": 12}
    result = fit(data, model, **options)
    assert set(result.series["status"]) == {"ok"}
    assert set(result.series["panel"]) == set("ABCD")
    assert {"statistic", "guarantee", "floor"} <= {limit for limit, _ in check_path(result)}
    assert "pinned" in result.notes.loc["DALLAS/FT. WORTH - TOM THUMB"].index
    assert all(name in result.summary() for name in result.series.index)

    # With no observation noise the filters coincide, and the guarantee ends at the state variance.
    kalman, robust = (
        result.panels["estimate"].xs(panel, level="panel").unstack() for panel in "AC"
    )
    plain = (kalman["obs_var"] == 0) & (robust["obs_var"] == 0)
    assert plain.sum() > 10
    assert_allclose(result.series["gamma_min"][plain], kalman["state_var"][plain], rtol=2e-3)

    scaled = fit(data.assign(volume=data["volume"] / 777), model, **options)
    assert_allclose(scaled.series["gamma_min"] * 777**2, result.series["gamma_min"], rtol=1e-4)
    carryover = [r.panels["estimate"].xs("carryover", level="parameter") for r in (scaled, result)]
    assert_allclose(*carryover, atol=1e-4)


@pytest.mark.thorough
def test_a_gamma_far_too_small_is_named_as_the_cause():
    found = provinces(gamma=1e-3, hold_variances=True).series
    assert found.loc["Ontario", "status"] == "gamma_too_small"
    assert "prediction variance" in found.loc["Ontario", "reason"]
