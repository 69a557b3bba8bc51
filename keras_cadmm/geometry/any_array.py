"""What is written once for arrays on a lattice and off it."""

import functools
import math

import numpy as np

from keras_cadmm.geometry.arbitrary import ArbitraryArray
from keras_cadmm.geometry.array import Array, check_array
from keras_cadmm.geometry.limits import MAX_CHANNELS
from keras_cadmm.geometry.manifold import Manifold
from keras_cadmm.geometry.planar import alias_turns, make_array

AnyArray = Array | ArbitraryArray


def check_any_array(array: object) -> AnyArray:
    return array if isinstance(array, ArbitraryArray) else check_array(array)


def manifold_of(array: AnyArray) -> Manifold:
    if isinstance(array, ArbitraryArray):
        return array._manifold
    xyz = np.zeros((array.size, 3))
    xyz[:, ::2][:, : array.axes] = array.lattice * array.spacing
    return Manifold(
        xyz - xyz.mean(0),
        array.axes,
        is_round=False,
        centre=xyz.mean(0),
        periods=np.ravel(array.spacing)[:, None] * array.basis.T,
        turns=alias_turns(array, 2),
    )


@functools.lru_cache(maxsize=16)
def lattice_like(array: AnyArray) -> Array:
    """The array itself, or a half-wavelength lattice that is as wide: a line, or a cross.

    Its frequencies serve to compare directions, and to put them into an image.
    """
    if isinstance(array, Array):
        return array
    manifold = manifold_of(array)
    spans = [2 * math.sqrt(manifold.metric.max())]
    if array.axes == 2:
        spans = (np.sqrt(48) * (manifold.places @ manifold.rotation).std(0)[::2]).tolist()
    x, *z = (min(max(round(span), 2), MAX_CHANNELS // array.axes**3) for span in spans)
    if not z:
        return make_array(range(x))
    return make_array([(i, z[0] // 2) for i in range(x)] + [(x // 2, i) for i in range(z[0])])
