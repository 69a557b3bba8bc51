"""Directions of targets from one snapshot of an antenna array, or from several.

The names here, `keras_cadmm.networks`, `keras_cadmm.radar` and `keras_cadmm.evaluation` are the
public interface. Only `keras_cadmm.networks` imports TensorFlow.
"""

import importlib
from types import ModuleType

from keras_cadmm.errors import InputError
from keras_cadmm.geometry.arbitrary import ArbitraryArray
from keras_cadmm.geometry.array import LinearArray, virtual_positions
from keras_cadmm.geometry.planar import PlanarArray
from keras_cadmm.inference.estimator import Estimator
from keras_cadmm.inference.targets import Targets

__version__ = "0.1.0"
__all__ = [
    "ArbitraryArray",
    "Estimator",
    "InputError",
    "LinearArray",
    "PlanarArray",
    "Targets",
    "virtual_positions",
]


def __getattr__(name: str) -> ModuleType:
    """The public subpackages are imported at their first use."""
    if name in ("evaluation", "networks", "radar"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
