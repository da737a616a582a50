"""What the steps of every filter exchange."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dynmkt.systems.linalg import matmul


class Status(enum.IntEnum):
    """The result code of a filter or smoother, which reports failures without raising.

    When several things go wrong, the largest code is returned.

    Attributes:
        OK: Nothing went wrong.
        UNRESOLVED: The data do not determine every diffuse state.
        IMPOSSIBLE: An observation differs from a prediction of zero variance.
        INADMISSIBLE: The minimax filter does not exist at this γ.
        NOT_FINITE: The system or the data hold NaN or infinity, or the states overflowed.
        INVALID: A covariance or weight is not positive semidefinite, or γ is not positive.
        NOISELESS: The method needs noise in a state or an observation that has none.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> out = dm.filters.kalman(level, np.array([1.0, np.inf, 4.0]))
        >>> dm.filters.Status(int(out.status)).name
        'NOT_FINITE'
    """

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
    Status.UNRESOLVED: "The data do not determine every diffuse state. Give those a proper prior.",
    Status.IMPOSSIBLE: "An observation differs from a prediction of zero variance. Add noise.",
    Status.INADMISSIBLE: "The minimax filter does not exist at this gamma. Use a larger one.",
    Status.NOT_FINITE: "The system or the data hold NaN or infinity, or the states overflowed.",
    Status.INVALID: "A covariance or weight is not semidefinite, or gamma is not positive.",
    Status.NOISELESS: "A state or an observation has no noise, which this method needs. Use "
    "the standard method in place of the parallel one, or particle Metropolis in place of Gibbs.",
}


class Belief(NamedTuple):
    """A normal distribution of the state, which may be diffuse in some directions.

    The state is N(mean, cov + κ A A') as κ grows without bound.

    Attributes:
        mean: The state's mean, as (states,).
        cov: The finite part of its covariance, as (states, states).
        diffuse: The factor A of the infinite part, or None if there is none.

    Example:
        >>> belief = dm.filters.Belief(jnp.zeros(1), jnp.zeros((1, 1)), diffuse=jnp.eye(1))
        >>> bool(belief.is_diffuse)
        True
    """

    mean: Float[Array, " m"]
    cov: Float[Array, "m m"]
    diffuse: Float[Array, "m m"] | None = None

    @property
    def diffuse_cov(self) -> Float[Array, "m m"]:
        """The coefficient A A' of the covariance's infinite part, or zero if there is none."""
        if self.diffuse is None:
            return jnp.zeros_like(self.cov)
        return matmul(self.diffuse, self.diffuse.T)

    @property
    def is_diffuse(self) -> Bool[Array, ""]:
        """Whether the state still has infinite variance in some direction."""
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
    """What a filter's update learnt from one period's observations.

    Attributes:
        loglik: The period's term of the log-likelihood.
        innovation: The one-step error of each observed series. Each is conditional on the series
            before it, so the innovations are independent.
        precision: The reciprocal of each innovation's variance. It is zero if the observation was
            missing, redundant or spent on a diffuse state.
        status: A `Status` code.
        margin: A number that is positive while the minimax bound is guaranteed.
        gains: The gain of each scalar update, which smoothers need, or None.

    Example:
        >>> now = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0).at(0)
        >>> prior = dm.filters.Belief(jnp.zeros(1), jnp.eye(1))
        >>> _, evidence = dm.filters.Kalman().update(prior, now, jnp.ones(1), jnp.array([True]))
        >>> round(float(evidence.precision[0]), 2)
        0.33
    """

    loglik: Float[Array, ""]
    innovation: Float[Array, " n"]
    precision: Float[Array, " n"]
    status: Int[Array, ""]
    margin: Float[Array, ""]
    gains: Gain | None = None
