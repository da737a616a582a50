"""Independent series that have some parameters in common.

Each series' own parameters are fitted with the shared ones fixed. Newton's method maximises the sum
of those profiles, whose Hessian is the sum of the series' Schur complements.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynmkt.estimation import newton
from dynmkt.estimation.batch import Solver, coordinates
from dynmkt.estimation.newton import Box, Convergence, Local
from dynmkt.estimation.problem import Details, Problem, Series
from dynmkt.estimation.solution import Solution, Standing, Verdict, conclude
from dynmkt.runtime.batch_map import batch_map, either, put, take

_MAX_STEPS = 100
_ROUNDS = 4
_MIN_GAIN = 1e-4  # the gain for which a series moves to another of its own optima
_JOINS = (Verdict.OK, Verdict.NOT_CONVERGED, Verdict.TOO_SHORT)

_advance = jax.jit(newton.advance, static_argnames="max_steps")


class _Evidence(NamedTuple):
    """What each series says of the shared parameters, in the user's units."""

    grad: Any
    hessian: Any
    outer: Any


def share(solver: Solver, alone: Solution, names: tuple[str, ...]) -> Solution:
    """The joint fit, from each series' fit alone. One that fails in it is left out."""
    solution = jax.tree.map(np.array, alone)
    members = np.flatnonzero(np.isin(alone.verdict, _JOINS) & np.isfinite(alone.value))
    while len(members):
        joint = _Group(solver, members, names).fit(take(alone, members))
        put(solution, members, joint)
        if (sound := joint.verdict == Verdict.OK).all():
            break
        members = members[sound]
    return solution


class _Group:
    def __init__(self, solver: Solver, members: np.ndarray, names: tuple[str, ...]) -> None:
        self.solver, self.names = solver.subset(members), names
        self.joint = replace(solver.problem, shared=names)
        self.places = [self.joint.names.index(name) for name in names]

    def given(self, values: np.ndarray) -> Solver:
        return self.solver.fixing(dict(zip(self.names, values, strict=True)))

    def fit(self, alone: Solution) -> Solution:
        tried = [(values, self.given(values).kalman()) for values in self._starts(alone)]
        values, fits = max(tried, key=lambda pair: _rank(pair[1]))
        if (lost := ~np.isfinite(fits.value) | ~np.isin(fits.verdict, _JOINS)).any():
            return fits._replace(verdict=np.where(lost, fits.verdict, Verdict.OK))
        for _ in range(_ROUNDS):
            values, fits, status = self._maximise(values, fits)
            fresh = self.given(values).kalman()
            better = (fresh.verdict == Verdict.OK) & (fresh.value > fits.value + _MIN_GAIN)
            if not better.any():
                # At the same optimum the fresh fit is kept, since it also records the rival optima.
                fits = either(np.abs(fresh.value - fits.value) < _MIN_GAIN, fresh, fits)
                return self._conclude(fits, status)
            fits = either(better, fresh, fits)
        return self._conclude(fits, Convergence.MAX_STEPS)

    def _starts(self, alone: Solution) -> np.ndarray:
        """The three quartiles of the series' own estimates, and any start of the user's."""
        columns = []
        for j, name in zip(self.places, self.names, strict=True):
            known = (alone.verdict == Verdict.OK) & (alone.standing[:, j] <= Standing.AT_BOUND)
            estimates = alone.params[known if known.any() else slice(None), j]
            quartiles = np.quantile(np.nan_to_num(estimates), [0.5, 0.25, 0.75])
            columns.append([*quartiles, self.solver.guesses.get(name, quartiles[0])])
        points = np.clip(np.stack(columns, axis=1), *self._box)
        return np.unique(points, axis=0).astype(alone.params.dtype)

    @property
    def _box(self) -> np.ndarray:
        return np.stack(self.joint.ranges())[:, self._at]

    def _maximise(self, values: np.ndarray, fits: Solution) -> tuple[np.ndarray, Solution, Any]:
        box = Box(*self._box.astype(values.dtype))
        like: Any = values[0], values, np.outer(values, values)
        state = newton.begin(values, Local(*like), np)
        while state.status == Convergence.RUNNING:
            trial = self.given(state.trial).resume(fits)
            grad, hessian, _ = (part.sum(axis=0) for part in self._weigh(trial)[1])
            local = Local(trial.value.sum(), grad, hessian)
            after = jax.tree.map(np.asarray, _advance(state, local, box, _MAX_STEPS))
            fits, state = trial if np.array_equal(after.x, state.trial) else fits, after
        return state.x, fits, state.status

    def _weigh(self, fits: Solution) -> tuple[Local, _Evidence]:
        series, size = self.solver.series, self.solver.size
        x = coordinates(self.joint, fits.params, series)
        local, units = batch_map(_evaluate, self.joint, x, series, size=size)
        moving = [self.joint.names.index(p.name) for p in self.joint.searched + self.joint.linear]
        at, details = self._at, Details.unpack(local.aux)
        free = np.isin(fits.standing[:, moving], (Standing.FREE, Standing.TANGLED, Standing.RIDGE))

        # How the free parameters follow a move in the shared ones.
        hessian = np.nan_to_num(details.hessian)
        size = np.sqrt(np.abs(np.diagonal(hessian, axis1=1, axis2=2)))
        scale = np.divide(free, size, np.zeros_like(size), where=size > 0)[..., None]
        floor = 8 * float(np.finfo(size.dtype).eps) ** (2 / 3)
        inverse = np.linalg.pinv(hessian * scale * scale.mT, floor, True) * scale * scale.mT
        follow = (np.eye(len(moving)) - inverse @ hessian)[..., at] / units[:, None, at]
        reduced = (follow.mT @ matrix @ follow for matrix in (details.hessian, details.outer))
        evidence = _Evidence(local.grad[:, at] / units[:, at], *reduced)
        return local, jax.tree.map(lambda part: part.astype(size.dtype), evidence)

    @property
    def _at(self) -> list[int]:
        return [[p.name for p in self.joint.searched].index(name) for name in self.names]

    def _conclude(self, fits: Solution, status: Any) -> Solution:
        local, evidence = self._weigh(fits)
        others = [part.sum(axis=0) - part for part in evidence[1:]]
        x = coordinates(self.joint, fits.params, self.solver.series)
        arrays = x, local, np.stack(others, axis=1), self.solver.series
        joint = batch_map(_conclude, (self.joint, tuple(self._at)), *arrays, size=self.solver.size)
        finite = np.isfinite(joint.hessian_cov + joint.sandwich_cov).all(axis=(1, 2))
        verdict = np.where(finite & (status == Convergence.OK), fits.verdict, Verdict.NOT_CONVERGED)
        estimates = {name: getattr(fits, name) for name in ("params", "rival", "rival_gap")}
        return joint._replace(verdict=verdict, **estimates)


def _rank(fits: Solution) -> tuple[int, float]:
    usable = np.isfinite(fits.value) & np.isin(fits.verdict, _JOINS)
    return int(usable.sum()), float(fits.value[usable].sum())


def _snap_to_bounds(x: Array, box: Box) -> Array:
    """Put x back on any bound from which a change of units has moved it by rounding."""
    for end in box:
        x = jnp.where(jnp.abs(x - end) <= 16 * jnp.finfo(x.dtype).eps * jnp.abs(x), end, x)
    return x


def _evaluate(problem: Problem, x: Array, series: Series) -> tuple[Local, Array]:
    return problem.evaluate(x, series), problem.units(series)


def _conclude(
    shared: tuple[Problem, tuple[int, ...]],
    x: Array,
    local: Local,
    others: Array,
    series: Series,
) -> Solution:
    """Inference for one series, with the others' Hessian and scores added to its own."""
    (problem, at), (b, matrices, numbers) = shared, local.aux
    pick = jnp.eye(matrices.shape[-1], len(problem.searched), dtype=x.dtype)
    pick = (pick * problem.units(series)[None])[:, at]
    matrices += jnp.einsum("ia,kab,jb->kij", pick, others, pick, precision="highest")
    state = newton.begin(_snap_to_bounds(x, problem.box(series)), local)
    return conclude(
        problem, state._replace(local=local._replace(aux=(b, matrices, numbers))), series
    )
