"""A lattice that stands in for any array where spatial frequencies are needed."""

import functools
import math

import numpy as np

from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.geometry.array import Array, check_array
from keras_cadmm.geometry.limits import MAX_CHANNELS
from keras_cadmm.geometry.planar import make_array


@functools.lru_cache(maxsize=16)
def lattice_like(array: AnyArray) -> Array:
    """The array itself, or a half-wavelength lattice that is as wide: a line, or a cross.

    Its frequencies serve to compare directions, and to put them into an image.
    """
    if array.is_lattice:
        return check_array(array)
    manifold = array.manifold
    spans = [2 * math.sqrt(manifold.metric.max())]
    if array.axes == 2:
        spans = (np.sqrt(48) * (manifold.places @ manifold.rotation).std(0)[::2]).tolist()
    x, *z = (min(max(round(span), 2), MAX_CHANNELS // array.axes**3) for span in spans)
    if not z:
        return make_array(range(x))
    return make_array([(i, z[0] // 2) for i in range(x)] + [(x // 2, i) for i in range(z[0])])
