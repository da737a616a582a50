"""What the steps of every filter exchange."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dynmkt.systems.linalg import matmul


class Status(enum.IntEnum):
    """A kernel's result code. When several things go wrong, the largest code is returned."""

    OK = 0
    UNRESOLVED = 1
    IMPOSSIBLE = 2
    INADMISSIBLE = 3
    NOT_FINITE = 4
    INVALID = 5
    NOISELESS = 6

    @property
    def advice(self) -> str:
        """What went wrong, and what to do."""
        return _ADVICE[self]

    def where(self, condition: Bool[Array, ""]) -> Int[Array, ""]:
        """This code if the condition holds, and otherwise OK."""
        return condition.astype(jnp.int32) * self.value


_ADVICE = {
    Status.OK: "Nothing went wrong.",
    Status.UNRESOLVED: "The data do not pin down every diffuse state. Give those a proper prior.",
    Status.IMPOSSIBLE: "An observation differs from a prediction of zero variance. Allow noise.",
    Status.INADMISSIBLE: "The minimax filter does not exist at this gamma. Use a larger one.",
    Status.NOT_FINITE: "The system or the data hold NaN or infinity, or the states overflowed.",
    Status.INVALID: "A covariance or weight is not semidefinite, or gamma is not positive.",
    Status.NOISELESS: "A state or an observation has no noise, which this method needs. Use "
    "the standard method in place of the parallel one, or particle Metropolis in place of Gibbs.",
}


class Belief(NamedTuple):
    """The state is N(mean, cov + κ A A') as κ grows without bound, where A is `diffuse`."""

    mean: Float[Array, " m"]
    cov: Float[Array, "m m"]
    diffuse: Float[Array, "m m"] | None = None

    @property
    def diffuse_cov(self) -> Float[Array, "m m"]:
        """A A', or zero."""
        if self.diffuse is None:
            return jnp.zeros_like(self.cov)
        return matmul(self.diffuse, self.diffuse.T)

    @property
    def is_diffuse(self) -> Bool[Array, ""]:
        """Whether some direction is still unknown."""
        return jnp.asarray(False) if self.diffuse is None else jnp.any(self.diffuse != 0)


class Gain(NamedTuple):
    """One scalar update, as a smoother needs it.

    With κ as in `Belief`, the gain is k0 + k1/κ and 1/F is f0 + f1/κ, to first order.
    """

    z: Float[Array, "*rows m"]
    v: Float[Array, "*rows"]
    k0: Float[Array, "*rows m"]
    k1: Float[Array, "*rows m"]
    f0: Float[Array, "*rows"]
    f1: Float[Array, "*rows"]


class Evidence(NamedTuple):
    """What one period's observations told a filter.

    Each innovation is conditional on the series before it, so the innovations are independent.
    Its precision is zero if it was missing, redundant or spent on a diffuse state. `margin` is
    positive while the minimax bound is guaranteed.
    """

    loglik: Float[Array, ""]
    innovation: Float[Array, " n"]
    precision: Float[Array, " n"]
    status: Int[Array, ""]
    margin: Float[Array, ""]
    gains: Gain | None = None
