"""What inputs do to the outcome, from a model's paths with and without them.

Everything here runs the model's own system along a `Course`, so it serves any model. Each function
handles one series, and `draws` are vectors of parameters.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dynmkt.filters import Path
from dynmkt.forecasting.histories import (
    Course,
    Past,
    course,
    explained,
    is_additive,
    one_at_a_time,
    over_draws,
    project,
    with_columns,
)
from dynmkt.models import Inputs, Model
from dynmkt.models.base.model import footprint
from dynmkt.models.base.scale import as_projected, mean_outcome
from dynmkt.runtime.vmap import chunked_vmap


def components(model: Model) -> list[str]:
    parts = dict.fromkeys(item.component for item in (*model.parameters(), *model.states()))
    return [name for name in parts if name and name != "baseline"]


def kind_of(component: str) -> str:
    """The component without the suffix that tells one season, say, from another."""
    return component.partition("[")[0]


def decompose(
    model: Model,
    params: Float[Array, " p"],
    inputs: Inputs,
    along: Course,
    references: Mapping[str, Any],
) -> Float[Array, "parts time n"]:
    """The path along a course, in parts that add up to it in the outcome's own units.

    The parts are the baseline, the starting stock, the model's `components`, and each medium and
    control against its reference level. Each is what the path loses without it, and what they do
    only together is shared in proportion to their sizes. For a log outcome that is the
    logarithmic-mean rule, which shares the gap to the baseline in proportion to log effects.
    """

    def without(names: list[str]) -> tuple[Array, Course]:
        gone = jnp.array([state.component in names for state in model.states()] or [False])
        return (
            jnp.where(jnp.array([p.component in names for p in model.parameters()]), 0, params),
            jax.tree.map(lambda x: jnp.where(jnp.broadcast_to(gone, x.shape), 0, x), along),
        )

    (bare, plain), quiet = without(components(model)), with_columns(inputs, references)
    resting = model.engine.resting_state(model.system(model.named(bare), quiet), plain.first)
    keep = explained(model) if model.states() else False

    def settled(start: Course) -> Course:
        return start._replace(first=jnp.where(keep, start.first, resting))

    cases = [(params, along), (bare, settled(plain)), (params, settled(along))]
    cases += [without([name]) for name in components(model)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *cases)
    drivers = () if is_additive(model) else model.drivers

    def path(i: Array) -> Array:
        """After those cases comes one without each driver."""
        values, start = jax.tree.map(lambda leaf: leaf[jnp.where(i < len(cases), i, 0)], stacked)
        places = {c: j for j, c in enumerate(drivers, len(cases))}
        columns = {
            c: jnp.where((i == 1) | (i == places.get(c, 1)), references[c], inputs.columns[c])
            for c in model.drivers
        }
        return project(model, values, with_columns(inputs, columns), start)

    paths = chunked_vmap(
        path, jnp.arange(len(cases) + len(drivers)), footprint=footprint(model, len(inputs.time))
    )

    full, base, effects = paths[0], paths[1], paths[0] - paths[2:]
    if is_additive(model):
        removed = {c: references[c] for c in model.drivers}
        effects = jnp.concatenate([effects, -one_at_a_time(model, params, inputs, along, removed)])
    gap, size = full - base, jnp.abs(effects).sum(axis=0)
    effects += (gap - effects.sum(axis=0)) * jnp.abs(effects) / jnp.where(size > 0, size, 1)
    if model.log:
        effects *= jnp.exp(base) * jnp.where(
            gap == 0, 1, jnp.expm1(gap) / jnp.where(gap == 0, 1, gap)
        )
    total = jnp.exp(full) if model.log else full
    return jnp.concatenate([(total - effects.sum(axis=0))[None], effects])


def returns(
    model: Model,
    draws: Float[Array, "draw p"],
    past: Past,
    mean_course: Course,
    window: Bool[Array, " history"],
    counted: Bool[Array, " time"],
) -> Float[Array, "2 media n draw"]:
    """Each channel's average and marginal return on its spend in `window`.

    The average is what the `counted` periods would lose without that spend, over the spend. The
    marginal return is the same for a small proportional rise in it. The first draw is the estimate.
    """
    inputs, actual = past.inputs, as_projected(model, past.y)
    level = jnp.where(jnp.isnan(past.y), project(model, draws[0], inputs, mean_course), actual)

    def by_channel(params: Array, history: Path | None) -> Array:
        along = mean_course if history is None else course(model, history)

        def moves(share: Array) -> Array:
            scaled = {c: inputs.columns[c] * jnp.where(window, share, 1) for c in model.media}
            return one_at_a_time(model, params, inputs, along, scaled)

        one = jnp.ones((), params.dtype)
        gains = jnp.stack([-moves(0 * one), jax.jvp(moves, (one,), (one,))[1]])
        if model.log:
            gains = jnp.exp(level) * gains.at[0].set(-jnp.expm1(-gains[0]))
        return jnp.where(counted[:, None], gains, 0).sum(axis=2)

    spent = jnp.stack([jnp.where(window, inputs.columns[c], 0).sum() for c in model.media])
    return over_draws(model, by_channel, draws, past) / spent[:, None, None]


def pulses(
    model: Model,
    draws: Float[Array, "draw p"],
    past: Past,
    inputs: Inputs,
    state: Float[Array, " m"],
    sizes: Float[Array, "media sizes"],
) -> tuple[Float[Array, "media sizes n draw"], Float[Array, "media after n draw"]]:
    """The total effect of one period's spend of each size, and the last size's effect by period.

    The spend falls in period 1, with none on that channel before or after it unless the model is
    one of flights. A log outcome is at its mean level, and an effect that varies is at its latest.
    """
    level = mean_outcome(model, inputs) if model.log else None

    def responses(params: Array, history: Path | None) -> tuple[Array, Array]:
        start = Course(state if history is None else history.states[past.last])

        def moves(amounts: Array) -> Array:
            is_pulse = jnp.arange(len(inputs.time) + model.lag) == model.lag + 1
            spend = {
                c: amounts[i] * is_pulse + model.media_terms.flighted * inputs.columns[c]
                for i, c in enumerate(model.media)
            }
            return one_at_a_time(model, params, inputs, start, spend)[:, 1:]

        paths = jax.vmap(moves, 1, 1)(jnp.pad(sizes, ((0, 0), (1, 0))))
        effect = paths[:, 1:] - paths[:, :1]
        effect = effect if level is None else level * jnp.expm1(effect)
        return effect.sum(axis=2), effect[:, -1]

    return over_draws(model, responses, draws, past)
