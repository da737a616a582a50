"""Arithmetic that depends on the device: the precision of products, and a faster logarithm."""

import contextlib
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from dynmkt.runtime.tricks import Trick

_MANTISSA, _BIAS = np.int64(52), np.int64(1023)
_ROOT_HALF = np.float64(0.5**0.5).view(np.int64)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """A context or decorator, within which every matrix product keeps all its digits.

    By default a GPU rounds the factors of a float32 product to TF32, which has about three digits.
    """
    with jax.default_matmul_precision("highest"):
        yield


def vector_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """ln x for a positive x, to the last digit or two. It is NaN if x is not finite.

    XLA takes float64 logarithms one at a time, which was half the cost of a small filter. This is
    the series of 2 artanh s, once a power of two has brought x between √½ and √2.
    """
    if x.dtype != jnp.float64 or not Trick.VECTOR_LOG.enabled:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    power = lax.shift_right_arithmetic(lax.sub(bits, _ROOT_HALF), _MANTISSA)
    mantissa = lax.bitcast_convert_type(lax.sub(bits, lax.shift_left(power, _MANTISSA)), x.dtype)
    # This adds zero, and the derivative that bits lack. JAX drops a custom rule once it has
    # differentiated a loop, so a value from `value_and_grad` can only be differentiated this way.
    scale = lax.shift_left(lax.sub(_BIAS, power), _MANTISSA)
    change = lax.sub(x, lax.stop_gradient(x))
    mantissa = lax.add(mantissa, lax.mul(change, lax.bitcast_convert_type(scale, x.dtype)))
    s = lax.div(lax.sub(mantissa, 1.0), lax.add(mantissa, 1.0))
    square, series = lax.mul(s, s), 2 / 19
    for k in range(17, 0, -2):
        series = lax.add(lax.mul(square, series), 2 / k)
    exponent = lax.convert_element_type(lax.convert_element_type(power, jnp.int32), x.dtype)
    return lax.add(lax.mul(s, series), lax.mul(exponent, math.log(2)))
