"""`jax.vmap` with the batch on the last axis of every array, for the CPU.

`vmap` puts the batch first in a loop's state, so the innermost axis is that of a few states or
derivatives, which a processor's vector unit cannot use. This walks the traced program once and
appends the batch axis to each operation instead. One without a rule here goes through `vmap`.
"""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from dynmkt.runtime.tricks import Trick

_ELEMENTWISE = re.compile(
    "abs|add|add_any|and|convert_element_type|copy|cos|div|eq|exp|expm1|ge|gt|integer_pow|"
    "is_finite|le|log|log1p|logistic|lt|max|min|mul|ne|neg|not|or|pow|rem|rsqrt|select_n|"
    "shift_left|shift_right_arithmetic|sign|sin|sqrt|square|stop_gradient|sub|tanh|xor"
).fullmatch
_BY_AXIS = re.compile(  # they count axes from the front, so one more at the end changes nothing
    "argmax|argmin|concatenate|cumsum|reduce_(and|max|min|or|sum)|rev|split|squeeze|stack|unstack"
).fullmatch
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
_LOOP_FROM = 64


class _Value(NamedTuple):
    array: Any
    wide: bool  # whether the array ends in the batch axis


def vmap_last_axis(function: Callable[..., Any], shared: Any, batch: Any) -> Any:
    """Compute `function(shared, item)` for each item along the first axis of `batch`."""
    if not Trick.VMAP_LAST_AXIS.enabled:
        return jax.vmap(function, (None, 0))(shared, batch)
    item = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), batch)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(shared, item)
    inputs = [_Value(leaf, False) for leaf in jax.tree.leaves(shared)]
    inputs += [_Value(jnp.moveaxis(leaf, 0, -1), True) for leaf in jax.tree.leaves(batch)]
    walk = _Walk(inputs[-1].array.shape[-1])
    try:
        leaves = [jnp.moveaxis(walk.widened(value), -1, 0) for value in walk.run(traced, inputs)]
    except Exception as error:  # Any release of JAX may describe its operations in a new way.
        outputs = jax.vmap(function, (None, 0))(shared, batch)
        Trick.VMAP_LAST_AXIS.warn(f"It failed on JAX {jax.__version__} with {error!r}.")
        return outputs
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


class _Walk(NamedTuple):
    """An interpreter of traced programs, which appends the batch axis to their arrays."""

    batch_size: int  # the number of items in the batch

    def widened(self, value: _Value, shape: tuple[int, ...] | None = None) -> Any:
        dims = jnp.shape(value.array)
        full = (*(dims[: len(dims) - value.wide] if shape is None else shape), self.batch_size)
        if value.wide and dims == full:
            return value.array
        axes = (*range(len(dims) - value.wide), *[len(full) - 1] * value.wide)
        return lax.broadcast_in_dim(value.array, full, axes)

    def run(self, closed: Any, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr = closed.jaxpr
        env = {v: _Value(c, False) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)}
        env.update(zip(jaxpr.invars, inputs, strict=True))

        def read(var: Any) -> _Value:
            return _Value(var.val, False) if isinstance(var, core.Literal) else env[var]

        for eqn in jaxpr.eqns:
            env.update(zip(eqn.outvars, self._apply(eqn, list(map(read, eqn.invars))), strict=True))
        return list(map(read, jaxpr.outvars))

    def _apply(self, eqn: Any, values: list[_Value]) -> list[_Value]:
        name, arrays = eqn.primitive.name, [value.array for value in values]
        if name in _CALLS:
            return self.run(eqn.params[_CALLS[name]], values)
        if name == "unvmap_any" or not any(value.wide for value in values):
            return [_Value(array, False) for array in _bind(eqn, *arrays)]
        if name == "scan":
            return self._scan(eqn, values)
        if name == "cond" and not values[0].wide:
            return self._cond(eqn, values)
        if _ELEMENTWISE(name):
            shape = eqn.outvars[0].aval.shape
            bare = [name != "select_n" and not jnp.ndim(array) for array in arrays]
            pairs = zip(values, bare, strict=True)
            outputs = _bind(eqn, *(v.array if b else self.widened(v, shape) for v, b in pairs))
        elif _BY_AXIS(name):
            outputs = _bind(eqn, *map(self.widened, values))
        elif (array := self._reshaped(eqn, values)) is not None:
            outputs = [array]
        else:
            axes = [-1 if value.wide else None for value in values]
            outputs = jax.vmap(functools.partial(_bind, eqn), axes, -1)(*arrays)
        return [_Value(array, True) for array in outputs]

    def _reshaped(self, eqn: Any, values: list[_Value]) -> Any:
        """The operations whose arguments list every axis."""
        p, x, shape = eqn.params, values[0].array, (*eqn.outvars[0].aval.shape, self.batch_size)
        alone = not any(value.wide for value in values[1:])
        match eqn.primitive.name:
            case "broadcast_in_dim":
                return lax.broadcast_in_dim(x, shape, (*p["broadcast_dimensions"], len(shape) - 1))
            case "reshape" if p["dimensions"] is None:
                return lax.reshape(x, shape)
            case "transpose":
                return lax.transpose(x, (*p["permutation"], x.ndim - 1))
            case "slice":
                ends = (*p["start_indices"], 0), (*p["limit_indices"], self.batch_size)
                return lax.slice(x, *ends, p["strides"] and (*p["strides"], 1))
            case "pad" if alone:
                return lax.pad(x, values[1].array, (*p["padding_config"], (0, 0, 0)))
            case "dynamic_slice" if alone:
                starts = [value.array for value in values[1:]]
                return lax.dynamic_slice_p.bind(x, *starts, starts[0] * 0, slice_sizes=shape)
            case "dot_general":
                return self._product(eqn, values)
        return None

    def _product(self, eqn: Any, values: list[_Value]) -> Any:
        """A matrix product as a sum of products of arrays, or as a loop if the sum is long."""
        summed, paired = eqn.params["dimension_numbers"]
        out, start, sides, places = eqn.outvars[0].aval, len(paired[0]), [], []
        for value, inner, batch in zip(values, summed, paired, strict=True):
            x = self.widened(value).astype(out.dtype)
            free = [axis for axis in range(x.ndim - 1) if axis not in (*inner, *batch)]
            sides.append(lax.transpose(x, (*inner, *batch, *free, x.ndim - 1)))
            places.append([*range(len(batch)), *range(start, start + len(free)), out.ndim])
            start += len(free)

        def total(sides: Sequence[Any], sizes: tuple[int, ...]) -> Any:
            shape, lead = (*sizes, *out.shape, self.batch_size), range(len(sizes))
            left, right = (
                lax.broadcast_in_dim(x, shape, [*lead, *(len(sizes) + axis for axis in axes)])
                for x, axes in zip(sides, places, strict=True)
            )
            return jnp.sum(left * right, axis=tuple(lead))

        sizes = sides[0].shape[: len(summed[0])]
        if not sizes or sizes[0] < _LOOP_FROM:
            return total(sides, sizes)
        zero = jnp.zeros((*out.shape, self.batch_size), out.dtype)
        return lax.scan(lambda so_far, xs: (so_far + total(xs, sizes[1:]), None), zero, sides)[0]

    def _scan(self, eqn: Any, values: list[_Value]) -> list[_Value]:
        p, body = eqn.params, eqn.params["jaxpr"]
        first, last = _carried(eqn)
        wide = _batched_in_scan(eqn, [value.wide for value in values])
        start = self._as(values[first:last], wide)

        def step(carry: list[Any], xs: list[Any]) -> tuple[list[Any], list[Any]]:
            flags = [*wide[: last - first], *(value.wide for value in values[last:])]
            outputs = self.run(body, [*values[:first], *map(_Value, [*carry, *xs], flags)])
            outputs = self._as(outputs, wide)
            return outputs[: last - first], outputs[last - first :]

        xs = [value.array for value in values[last:]]
        carry, ys = lax.scan(step, start, xs, p["length"], p["reverse"], p["unroll"])
        return list(map(_Value, [*carry, *ys], wide))

    def _cond(self, eqn: Any, values: list[_Value]) -> list[_Value]:
        def branch(closed: Any) -> list[Any]:
            return [self.widened(value) for value in self.run(closed, values[1:])]

        branches = [functools.partial(branch, closed) for closed in eqn.params["branches"]]
        return [_Value(array, True) for array in lax.switch(values[0].array, branches)]

    def _as(self, values: Sequence[_Value], wide: Sequence[bool]) -> list[Any]:
        return [self.widened(v) if w else v.array for v, w in zip(values, wide, strict=False)]


def _bind(eqn: Any, *arrays: Any) -> list[Any]:
    params = eqn.primitive.get_bind_params(eqn.params)
    # Older releases of JAX, such as 0.8, give the functions that an operation calls separately.
    functions, params = params if isinstance(params, tuple) else ((), params)
    output = eqn.primitive.bind(*functions, *arrays, **params)
    return list(output) if eqn.primitive.multiple_results else [output]


def _carried(eqn: Any) -> tuple[int, int]:
    """Where a scan's state starts and stops among its arguments, which begin with constants."""
    if "ft_in" in eqn.params:  # Newer releases of JAX, such as 0.12, give the arguments' tree.
        constants, state, _ = map(len, eqn.params["ft_in"].unpack())
    else:
        constants, state = eqn.params["num_consts"], eqn.params["num_carry"]
    return constants, constants + state


def _batched_outputs(closed: Any, wide: Sequence[bool]) -> list[bool]:
    """Which of a program's results have the batch axis, given which of its arguments do."""
    reached = {var for var, flag in zip(closed.jaxpr.invars, wide, strict=True) if flag}

    def is_batched(var: Any) -> bool:
        return not isinstance(var, core.Literal) and var in reached

    for eqn in closed.jaxpr.eqns:
        name, inputs = eqn.primitive.name, list(map(is_batched, eqn.invars))
        if name in _CALLS:
            outputs = _batched_outputs(eqn.params[_CALLS[name]], inputs)
        elif name == "scan":
            outputs = _batched_in_scan(eqn, inputs)
        else:
            outputs = [any(inputs) and name != "unvmap_any"] * len(eqn.outvars)
        reached.update(var for var, flag in zip(eqn.outvars, outputs, strict=True) if flag)
    return list(map(is_batched, closed.jaxpr.outvars))


def _batched_in_scan(eqn: Any, wide: list[bool]) -> list[bool]:
    """`_batched_outputs` for a scan, whose state has the batch axis if any step gives it one."""
    first, last = _carried(eqn)
    while True:
        outputs, before = _batched_outputs(eqn.params["jaxpr"], wide), wide[first:last]
        state = [old or new for old, new in zip(before, outputs, strict=False)]
        if state == before:
            return state + outputs[last - first :]
        wide = [*wide[:first], *state, *wide[last:]]
