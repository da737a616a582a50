"""The comparisons. A side's name is a function in a module of this package."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Side(NamedTuple):
    """`warm` runs it once beforehand. `python` names the flag that gives its environment, and
    `checkout` is the copy of the project that it runs in.
    """

    name: str
    repeats: int
    warm: bool = True
    python: str = ""
    checkout: Path = Path(__file__).resolve().parents[2]


class Case(NamedTuple):
    """`agreement` takes each side's answers by repeat, checks them, and says how near they are."""

    work: str
    rival: str
    ours: Side
    peer: Side
    agreement: Callable[..., str]


def equal(ours, theirs, within=1e-7):
    np.testing.assert_allclose(ours[0], theirs[0], rtol=within)
    return f"Equal to {max(np.abs(ours[0] / theirs[0] - 1).max(), 1e-15):.0e}"


def higher(ours, theirs, within=1e-3):
    """Log-likelihoods at each side's optimum. A peer in `thirds` gives them over its repeats."""
    theirs = theirs[0] if len(theirs[0]) == len(ours[0]) else np.concatenate(theirs)
    lead = ours[0] - theirs
    return f"Of {len(lead)}: {(lead > within).sum()} higher, {(lead < -within).sum()} lower"


def printed(ours, theirs):
    return higher(ours, theirs, 0.006)  # a summary has two decimals


def better(ours, theirs):
    return f"Effect {ours[0][0] / theirs[0][0] - 1:+.2%}"


def unbiased(ours, theirs):
    ours, theirs = np.concatenate(ours), np.concatenate(theirs)
    gap = np.log(np.exp(ours).mean() / np.exp(theirs).mean())
    return f"Means {abs(gap):.0%} apart; deviations {ours.std():.2f} / {theirs.std():.2f}"


def near(ours, theirs):
    means, deviations = ours[0].reshape(2, -1)
    return f"Effects within {np.abs((means - theirs[0]) / deviations).max():.1f} deviations"


def against(case, checkout):
    """The case with our own side in another checkout as its peer."""

    def gap(ours, theirs):
        return f"Differ by up to {np.nanmax(np.abs(ours[0] / theirs[0] - 1)):.0e}"

    return Case(case.work, checkout.name, case.ours, case.ours._replace(checkout=checkout), gap)


def thirds(name):
    return Side(name, 3, warm=False)


def kernel(name, repeats=100):
    return Side(name, repeats)


def _scalar(rival, name):
    ours = kernel("kernels.scalar", 500)
    return Case("One-state likelihood, in a batch of 500", rival, ours, kernel(name, 500), equal)


def _structural(work, name):
    sides = (kernel(f"kernels.{name}{side}", 30) for side in ("", "_statsmodels"))
    return Case(work, "statsmodels", *sides, equal)


def _extended(rival, repeats):
    sides = kernel("extended.ours"), kernel(f"extended.{rival}", repeats)
    within = 1e-3 if rival == "dynamax" else 1e-7  # it adds 1e-9 to a variance
    return Case("250 extended filters, 7 states", rival, *sides, partial(equal, within=within))


def _wait(work, name, repeats, again=False):
    """Against the release, with each side's cache empty or filled by a run before."""
    name = f"waits.{name}{'_again' * again}"
    sides = (Side(f"{name}{side}", repeats, warm=again) for side in ("", "_released"))
    return Case(work, "dynmkt 0.1", *sides, _ANSWERS[name.removesuffix("_again")])


def unlike(ours, theirs):
    return "The models differ"


def divergences(ours, theirs):
    counts = (", ".join(f"{answers[0]:.0f}" for answers in side) for side in (ours, theirs))
    sizes = (f"{min(answers[1] for answers in side):,.0f}" for side in (ours, theirs))
    return "Divergences {} / {}; least ESS {} / {}".format(*counts, *sizes)


_ANSWERS = {"waits.plan": unlike, "waits.diffusion": higher, "waits.wearout": divergences}

CASES = {
    "carry_over": Case(
        "500 carry-over fits",
        "statsmodels",
        Side("fits.carry_over", 30),
        thirds("fits.carry_over_statsmodels"),
        higher,
    ),
    "paper": Case(
        "5 provinces by 100 values of γ, per fit",
        "statsmodels, Kalman",
        Side("fits.paper", 15),
        Side("fits.paper_statsmodels", 5),
        higher,
    ),
    "structural": Case(
        "200 structural fits, 13 states, a tenth with gaps",
        "statsmodels",
        Side("fits.structural", 15),
        thirds("fits.structural_statsmodels"),
        higher,
    ),
    "weekly": Case(
        "50 such fits, 53 states",
        "statsmodels",
        Side("fits.weekly", 15),
        thirds("fits.weekly_statsmodels"),
        higher,
    ),
    "orange_juice": Case(
        "913 orange-juice series, file to JSON, empty cache",
        "statsmodels script",
        Side("commands.orange_juice", 3, warm=False),
        Side("commands.orange_juice_statsmodels", 2, warm=False),
        higher,
    ),
    "second_run": Case(
        "One series, file to summary, second run",
        "statsmodels script",
        Side("commands.second_run", 9),
        Side("commands.one_statsmodels", 9),
        printed,
    ),
    "first_run": Case(
        "The same, empty cache",
        "statsmodels script",
        Side("commands.first_run", 3, warm=False),
        Side("commands.one_statsmodels", 3),
        printed,
    ),
    "c": _scalar("C, vectorised", "kernels.scalar_c"),
    "c_products": _scalar("C, one logarithm in 12 periods", "kernels.scalar_c_products"),
    "dynamax": _scalar("dynamax", "kernels.scalar_dynamax"),
    "batch": _structural("256 likelihoods, 13 states", "batch"),
    "large": _structural("One likelihood, 53 states", "large"),
    "gradient": _structural("Its gradient", "gradient"),
    "extended": _extended("dynamax", 100),
    "filterpy": _extended("filterpy", 5),
    "plan": Case(
        "A plan for 52 weeks and 10 channels",
        "SciPy's SLSQP",
        Side("plans.ours", 15),
        Side("plans.slsqp", 2, warm=False),
        better,
    ),
    "particles": Case(
        "A likelihood by 1,000 particles",
        "particles",
        Side("samplers.particles", 200),
        Side("particle_peer.particles_side", 200, python="particles"),
        unbiased,
    ),
    "bsts": Case(
        "An effective draw, 53 states",
        "pybuc",
        Side("samplers.claims", 2),
        Side("samplers.claims_pybuc", 1, warm=False),
        near,
    ),
    "mix": Case(
        "An effective draw of the worst channel parameter, marketing mix",
        "pymc-marketing",
        Side("samplers.mix", 2, warm=False),
        Side("samplers.mix_pymc", 1, warm=False, python="pymc"),
        unlike,
    ),
    "mix_again": Case(
        "The same, second run",
        "pymc-marketing",
        Side("samplers.mix_again", 1),
        Side("samplers.mix_pymc", 1, warm=False, python="pymc"),
        unlike,
    ),
    "quick_mix": Case(
        "The quick mix, file to report, second run",
        "pymc-marketing's fit",
        Side("waits.quick_mix", 2),
        Side("samplers.fit_pymc", 1, warm=False, python="pymc"),
        unlike,
    ),
    "mix_plan": _wait("A plan from that mix, empty cache", "plan", 1),
    "mix_plan_again": _wait("That plan, second run", "plan", 2, again=True),
    "diffusion": _wait("A diffusion report, empty cache", "diffusion", 2),
    "diffusion_again": _wait("That report, second run", "diffusion", 3, again=True),
    "wearout": _wait("A wear-out posterior, empty cache", "wearout", 2),
}
