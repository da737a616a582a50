"""Bruce (2008): pooling, carry-over and forecasts, on simulations of the reference market.

Each fit is the posterior mode under the extended filter and `Wearout`'s default priors. Maximum
likelihood overfits 45 parameters to 114 weeks, which is unfair to a Bayesian paper. A smaller
variant is the full model with some terms tied or at zero, so one compiled program fits them all.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy

import dynmkt as dm
from benchmarks.claims.summaries import mean_and_error, tally
from dynmkt.models.wearout.model import VARIANTS
from tests import themes

SEEDS, WEEKS, ORIGINS = range(300, 316), 114, (50, 90)
MODEL, TABLE = themes.model(), themes.schedule(WEEKS)
INPUTS = themes.inputs(TABLE)
NAMES = [p.name for p in MODEL.parameters() if p.name != "potency"]
PAIRS = {f"pooling[{i},{j}]": i for i, j in itertools.permutations(themes.THEMES, 2)}
FULL, STEADY = VARIANTS[7], ("constant", "pairwise", True)


def parameters(z):
    """Each parameter at the quantile of its prior that a standard normal z is at."""
    priors = MODEL.priors(INPUTS)
    values = {"potency": 1.0}
    for name, score in zip(NAMES, z, strict=True):
        normal = getattr(priors[name], "base_dist", priors[name])
        values[name] = normal.loc + normal.scale * score
        for transform in getattr(priors[name], "transforms", ()):
            values[name] = transform(values[name])
    return values


@jax.jit
@jax.value_and_grad
def deviance(z, y):
    return -dm.filters.loglik(MODEL.system(parameters(z), INPUTS), y)


@jax.jit
def read(z, y):
    """The forecasts wherever y is blank, and the carry-over measures of the paper's Table 8."""
    params = parameters(z)
    system = MODEL.system(params, INPUTS)
    states = dm.filters.smooth(system, y).mean
    forecasts = states[:, 0] + system.inputs["week"].shift
    return forecasts, MODEL.reporting.milestones(params, INPUTS, states, WEEKS - 1)


@jax.jit
def simulate(params, seed):
    path = dm.simulate(MODEL.system(params, INPUTS), jax.random.key(seed), WEEKS)
    return path.observations[:, 0], MODEL.reporting.milestones(
        params, INPUTS, path.states, WEEKS - 1
    )


def ties(forgetting, pooling, interaction):
    """The matrix that takes a variant's own parameters to the full model's."""
    absent = {"forgetting_": forgetting == "constant", "pooling": pooling == "none"}
    absent |= {"interaction": not interaction}
    owners = [PAIRS.get(name, name) if pooling == "common" else name for name in NAMES]
    is_free = [not any(out and n.startswith(kind) for kind, out in absent.items()) for n in NAMES]
    return pd.get_dummies(pd.Series(owners).where(is_free)).to_numpy(float)


def mode(y, form):
    """The posterior mode, climbing from the priors' centre."""
    matrix = ties(*form)

    def objective(w):
        value, slope = map(np.asarray, deviance(matrix @ w, y))
        if not np.isfinite(value + slope.sum()):
            return 1e10, 0 * w
        return value + w @ w / 2, slope @ matrix + w

    options = {"maxiter": 2000, "maxcor": 30, "ftol": 1e-10}
    start = np.zeros(matrix.shape[1])
    end = scipy.optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    if np.abs(end.jac).max() > 0.5:
        print(f"  A fit of {form} stopped short, at a slope of {np.abs(end.jac).max():.2g}.")
    return matrix @ end.x


def markets(**changes):
    truth = {name: jnp.float64(value) for name, value in (themes.TRUTH | changes).items()}
    return [jax.tree.map(np.asarray, simulate(truth, seed)) for seed in SEEDS]


def pooling():
    """Table 7: the mean pooling that emotional themes receive, less that of rational ones."""
    emotional = np.array([PAIRS.get(name) in themes.EMOTIONAL for name in NAMES])
    rational = np.isin(NAMES, list(PAIRS)) & ~emotional
    weights = emotional / emotional.sum() - rational / rational.sum()
    priors = MODEL.priors(INPUTS)
    contrast = weights * float(priors[next(iter(PAIRS))].scale)
    for title, changes in (
        ("Emotional themes pool more", {}),
        ("All themes pool alike", dict.fromkeys(PAIRS, np.mean([themes.TRUTH[n] for n in PAIRS]))),
    ):
        gaps, errors = [], []
        for y, _ in markets(**changes):
            z, identity = mode(y, FULL), np.eye(len(NAMES))
            slopes = np.array([deviance(point, y)[1] for point in [z, *(z + 1e-5 * identity)]])
            hessian = (slopes[1:] - slopes[0]) / 1e-5 + identity
            gaps.append(contrast @ z)
            errors.append(np.sqrt(contrast @ np.linalg.solve(hessian, contrast)))
        gaps, true = np.array(gaps), weights @ [(themes.TRUTH | changes)[n] for n in NAMES]
        print(
            f"{title}: true gap {true:.3f}, estimated {mean_and_error(gaps, '.3f')}, posterior "
            f"deviation {np.mean(errors):.3f}; positive in {tally(gaps > 0)}, and its 95% interval "
            f"is above zero in {tally(gaps > 1.96 * np.array(errors))}",
            flush=True,
        )


def carryover():
    """Table 8: what each theme carries into later weeks, against the truth."""
    carried = [f"carried[{theme}]" for theme in themes.THEMES]
    forms = {"model 7": FULL, "model 5": VARIANTS[5], "model 7 at a constant rate": STEADY}
    for title, changes in (
        ("Forgetting varies", {}),
        ("Forgetting is constant", dict.fromkeys(themes.FORGETTING[1:], 0.0)),
    ):
        drawn, tables = markets(**changes), {}
        truth = pd.DataFrame([true for _, true in drawn]).astype(float)
        print(f"{title}, with a true rate of {truth['carryover'].mean():.3f}")
        for name, form in forms.items():
            table = pd.DataFrame([read(mode(y, form), y)[1] for y, _ in drawn]).astype(float)
            tables[name], error = table[carried], table[carried] / truth[carried] - 1
            excess = (tables[name] / tables["model 7"] - 1).mean(axis=1)
            print(
                f"  {name}: bias in the rate "
                f"{mean_and_error(table['carryover'] - truth['carryover'], '+.4f')}; in what is "
                f"carried {mean_and_error(error.mean(axis=1))}, with a mean absolute error of "
                f"{mean_and_error(error.abs().mean(axis=1), '.1%')}; above model 7 by "
                f"{mean_and_error(excess)}; bias by theme {error.mean().round(2).tolist()}",
                flush=True,
            )


def forecasts():
    """Table 5: the RMSE over the 5 and 10 weeks after each origin, when model 7 is true."""
    drawn = markets()
    for origin in ORIGINS:
        misses = np.zeros((len(drawn), len(VARIANTS), 10))
        for (i, (y, _)), (j, form) in itertools.product(
            *map(enumerate, (drawn, VARIANTS.values()))
        ):
            seen = np.where(np.arange(WEEKS) < origin, y, np.nan)
            misses[i, j] = (np.asarray(read(mode(seen, form), seen)[0]) - y)[origin : origin + 10]
        for weeks in (5, 10):
            rmse = np.sqrt(np.mean(misses[..., :weeks] ** 2, axis=-1))
            print(f"{weeks} weeks from week {origin}")
            for j, variant in enumerate(VARIANTS):
                print(
                    f"  model {variant}: RMSE {mean_and_error(rmse[:, j], '.2f')}, above model 7 "
                    f"by {mean_and_error(rmse[:, j] - rmse[:, -1], '+.2f')}, best in "
                    f"{tally(rmse.argmin(axis=1) == j)}",
                    flush=True,
                )


STUDIES = (pooling, carryover, forecasts)
