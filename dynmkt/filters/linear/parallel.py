"""Filtering and smoothing in O(log T) depth: Särkkä and García-Fernández (2021).

An associative scan gives every period's prediction, and the ordinary update then runs on all
periods at once. It does several times the sequential work, and so pays only on an accelerator.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dynmkt.filters.belief import Belief, Gain, Status
from dynmkt.filters.driver import Moment, Run, Steps, settle
from dynmkt.filters.linear.backward import Future, absorb, nothing
from dynmkt.systems.linalg import congruence, matmul, matvec, symmetric, vecmat
from dynmkt.systems.linear import LinearGaussian


class _Span(NamedTuple):
    """From the state x before it, a span ends at N(A x + b, C) with density exp(η'x - x'Jx/2)."""

    A: Array
    b: Array
    C: Array
    eta: Array
    J: Array


def _join(first: _Span, second: _Span) -> _Span:
    identity = jnp.eye(len(first.b), dtype=first.b.dtype)
    # In units of each state's own size, so that the pivoting does not depend on the user's.
    size = lax.stop_gradient(jnp.sqrt(jnp.abs(jnp.diagonal(first.C))))
    size = jnp.where(size > 0, size, 1)
    units = size[:, None] / size[None, :]
    G = jnp.linalg.inv(identity + matmul(first.C, second.J) / units) * units
    onward, back = matmul(second.A, G), matmul(G, first.A).T
    return _Span(
        matmul(onward, first.A),
        matvec(onward, first.b + matvec(first.C, second.eta)) + second.b,
        symmetric(matmul(matmul(onward, first.C), second.A.T)) + second.C,
        matvec(back, second.eta - matvec(second.J, first.b)) + first.eta,
        symmetric(matmul(matmul(back, second.J), first.A)) + first.J,
    )


def run(
    steps: Steps,
    system: LinearGaussian,
    y: Float[Array, "time n"],
    keep: Callable[[Moment], Any] = lambda moment: None,
) -> Run:
    """`driver.run` for the Kalman steps, a proper start and noise in every observation."""
    seen, times, start = ~jnp.isnan(y), jnp.arange(len(y)), steps.start(system)
    values = jnp.where(seen, y, 0)

    def span(t: Array) -> tuple[_Span, Bool[Array, ""]]:
        now = system.at(t)
        T = jnp.where(t > 0, now.transition, 0)
        prior = jax.tree.map(
            lambda a, b: jnp.where(t > 0, a, b), Belief(now.state_intercept, now.state_cov), start
        )
        filtered, evidence = steps.update(prior, now, values[t], seen[t])
        assert evidence.gains is not None
        r, _, N = absorb(nothing(system), evidence.gains)
        A = T - matmul(matmul(prior.cov, N), T)
        exact = (t > 0) & jnp.any(seen[t] & (evidence.precision == 0))
        return _Span(A, filtered.mean, filtered.cov, vecmat(r, T), congruence(T.T, N)), exact

    def moment(t: Array) -> tuple[Any, Any]:
        now = system.at(t)
        moved = steps.predict(Belief(ends.b[t - 1], ends.C[t - 1]), now)
        predicted = jax.tree.map(lambda a, b: jnp.where(t > 0, a, b), moved, start)
        filtered, evidence = steps.update(predicted, now, values[t], seen[t])
        return evidence, keep(Moment(now, evidence, steps, predicted, filtered))

    spans, exact = jax.vmap(span)(times)
    ends = lax.associative_scan(jax.vmap(_join), spans)
    evidence, stored = jax.vmap(moment)(times)
    status = jnp.maximum(evidence.status.max(), Status.INVALID.where(~system.valid()))
    status = jnp.maximum(status, Status.NOISELESS.where(exact.any()))
    squares = lax.stop_gradient(jnp.sum(evidence.innovation**2 * evidence.precision))
    return settle(Run(evidence.loglik.sum(), status, evidence.margin.min(), squares, stored))


def futures(system: LinearGaussian, gains: Gain) -> Future:
    """`backward.futures`. Each period maps the next one's r to g + L'r, and N to G + L'N L."""
    read = system.reader()

    def element(varying: dict[str, Array], gains: Gain) -> tuple[Array, Array, Array]:
        def step(L: Array, gain: Gain) -> tuple[Array, None]:
            return L - jnp.outer(matvec(L, gain.k0), gain.z), None

        g, _, G = absorb(nothing(system), gains)
        return lax.scan(step, read(varying).transition, gains, reverse=True)[0], g, G

    def join(later: tuple[Array, ...], earlier: tuple[Array, ...]) -> tuple[Array, ...]:
        (M, r, N), (L, g, G) = later, earlier
        return matmul(M, L), g + vecmat(r, L), G + congruence(L.T, N)

    _, r, N = lax.associative_scan(
        jax.vmap(join), jax.vmap(element)(system.schedule(), gains), reverse=True
    )
    return Future(r, jnp.zeros_like(r), N)
