"""Small operations on complex tensors, written on their real parts so that XLA vectorises them."""

import math
from collections.abc import Callable

from keras_cadmm._tensorflow import tf

_SMALLEST_SAMPLE = 1e-36  # a row below this counts as all zero
_LARGEST_DIVISOR = 1e36  # the inverse of a far larger one is subnormal, which TensorFlow makes 0


def complex_dtype(real_dtype: str) -> str:
    """The complex dtype that has the precision of a real one."""
    return "complex128" if real_dtype == "float64" else "complex64"


def as_complex(pairs: tf.Tensor) -> tf.Tensor:
    """`[..., 2]` real to `[...]` complex."""
    return tf.complex(pairs[..., 0], pairs[..., 1])


def as_pairs(z: tf.Tensor) -> tf.Tensor:
    """`[...]` complex to `[..., 2]` real."""
    return tf.stack([tf.math.real(z), tf.math.imag(z)], -1)


def power(z: tf.Tensor) -> tf.Tensor:
    """|z|^2, whose gradient, unlike that of `abs`, is finite at 0."""
    return tf.square(tf.math.real(z)) + tf.square(tf.math.imag(z))


def phasor(turns: tf.Tensor) -> tf.Tensor:
    """exp(j 2 pi turns)."""
    return tf.complex(tf.cos(2 * math.pi * turns), tf.sin(2 * math.pi * turns))


def scaled(z: tf.Tensor, factor: tf.Tensor) -> tf.Tensor:
    """Complex `z` times a real `factor`."""
    return tf.complex(tf.math.real(z) * factor, tf.math.imag(z) * factor)


def soft_threshold(z: tf.Tensor, beta: tf.Tensor) -> tf.Tensor:
    """S_beta(z) = exp(j arg z) max(|z| - beta, 0)."""
    # XLA takes 5 ms to translate each `real`, `imag` or `relu`, so this has as few as it can.
    real, imag = tf.math.real(z), tf.math.imag(z)
    inverse_size = tf.math.rsqrt(tf.maximum(tf.square(real) + tf.square(imag), 1e-20))
    kept = tf.maximum(1 - beta * inverse_size, 0)
    return tf.complex(real * kept, imag * kept)


def largest_nearby(values: tf.Tensor, reach: int, axes: int) -> tf.Tensor:
    """The largest of the real `values` within `reach` bins, on a grid that wraps around."""
    for axis in range(-axes, 0):
        for _ in range(reach):
            neighbours = tf.maximum(tf.roll(values, 1, axis), tf.roll(values, -1, axis))
            values = tf.maximum(values, neighbours)
    return values


def unit_power(y: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Rows scaled to a mean power of 1, and their root mean square `[..., 1]`. Zeros stay zero."""
    # Dividing by the largest part first keeps the squares inside float32's range.
    largest = tf.stop_gradient(tf.reduce_max(tf.abs(as_pairs(y)), [-2, -1]))[..., None]
    live = tf.cast(largest >= _SMALLEST_SAMPLE, largest.dtype)
    divisor = tf.clip_by_value(largest, _SMALLEST_SAMPLE, _LARGEST_DIVISOR)
    y = scaled(y, live / divisor)
    rms = tf.sqrt(tf.reduce_mean(power(y), -1, keepdims=True) + (1 - live))
    return scaled(y, 1 / rms), tf.minimum(live * divisor * rms, rms.dtype.max)


def over_grid(column: tf.Tensor, axes: int) -> tf.Tensor:
    """One value a row `[..., 1]`, shaped to meet that row's grid of one or two axes."""
    return column if axes == 1 else column[..., None]


def at_unit_power(unfold: Callable[[tf.Tensor], tf.Tensor], y: tf.Tensor, axes: int) -> tf.Tensor:
    """The spectra of snapshots that are scaled to unit power first, in the snapshots' own units."""
    with tf.name_scope("scale_to_unit_power"):
        y, rms = unit_power(y)
    spectra = unfold(y)
    with tf.name_scope("scale_back"):
        return scaled(spectra, over_grid(rms, axes))


def matvec(matrix: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """`matrix` `[P, Q]` times each row of `x` `[..., Q]`, as one real product, which is faster."""
    real, imag = tf.transpose(tf.math.real(matrix)), tf.transpose(tf.math.imag(matrix))
    block = tf.concat([tf.concat([real, imag], 1), tf.concat([-imag, real], 1)], 0)
    product = tf.concat([tf.math.real(x), tf.math.imag(x)], -1) @ block
    return tf.complex(*tf.split(product, 2, -1))


def square_matvec(matrix: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """`matvec` in three real products for four, which pays where the matrix is large."""
    real, imag = tf.transpose(tf.math.real(matrix)), tf.transpose(tf.math.imag(matrix))
    a, b = tf.math.real(x), tf.math.imag(x)
    both = (a + b) @ real
    return tf.complex(both - b @ (real + imag), both + a @ (imag - real))
