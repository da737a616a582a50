"""A leapfrog step that splits itself where the posterior is too sharply curved for it.

One step size cannot suit both the mouth and the neck of a funnel, such as a variance near zero
makes. So a step whose error in energy is too large is taken again as 2, 4 and up to 32 shorter
ones. NUTS stays exact if the way back would be split alike. Where it would not, the step gets no
density, which ends the path.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpyro.infer import hmc_util

_TOLERANCE = 2.0  # of the change in energy over one step
_MOST_HALVINGS = 5


class Slope(NamedTuple):
    """What NumPyro's tree carries along with a point, in the place of its gradient.

    `diverged` says that even the shortest steps towards the point lost track of the energy.
    """

    potential: Float[Array, ""]
    gradient: Float[Array, " d"]
    diverged: Bool[Array, ""]


class _Search(NamedTuple):
    """It halves the step until one `has_arrived`, and then tries each longer one backwards."""

    halvings: Int[Array, ""]
    end: Any
    has_arrived: Bool[Array, ""]
    has_shortcut: Bool[Array, ""]


def splitting(potential: Callable[[Array], Array]) -> Callable[..., Any]:
    """The integrator that `hmc_util.build_tree` takes, for points that carry a `Slope`."""
    kinetic = hmc_util.euclidean_kinetic_energy
    verlet = hmc_util.velocity_verlet(potential, kinetic)[1]

    def leap(step: Array, inverse_mass: Array, point: Any) -> tuple[Array, Array, Array, Slope]:
        position, momentum, _, slope = point
        start = hmc_util.IntegratorState(position, momentum, slope.potential, slope.gradient)

        def energy(state: Any) -> Array:
            return state.potential_energy + kinetic(inverse_mass, state.r)

        def attempt(search: _Search) -> _Search:
            is_back, count = search.has_arrived, 2**search.halvings
            origin = _choose(is_back, search.end, start)
            size = jnp.where(is_back, -step, step) / count
            end = lax.fori_loop(0, count, lambda _, s: verlet(size, inverse_mass, s), origin)
            is_sound = (jnp.abs(energy(end) - energy(origin)) <= _TOLERANCE) | (step == 0)
            has_arrived = is_back | is_sound
            halvings = jnp.where(has_arrived, search.halvings - 1, search.halvings + 1)
            return _Search(halvings, _choose(is_back, origin, end), has_arrived, is_back & is_sound)

        def goes_on(search: _Search) -> Array:
            return (
                (search.halvings >= 0) & (search.halvings <= _MOST_HALVINGS) & ~search.has_shortcut
            )

        no = jnp.zeros((), bool)
        _, end, has_arrived, has_shortcut = lax.while_loop(
            goes_on, attempt, _Search(jnp.zeros((), jnp.int32), start, no, no)
        )
        value = jnp.where(has_arrived & ~has_shortcut, end.potential_energy, jnp.inf)
        return end.z, end.r, value, Slope(end.potential_energy, end.z_grad, ~has_arrived)

    return leap


def _choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
