"""Directions of targets from one snapshot of an antenna array, or from several.

The names here and in `keras_cadmm.radar`, `keras_cadmm.networks` and `keras_cadmm.evaluation` are
the public interface. Only `keras_cadmm.networks` imports TensorFlow.
"""

import importlib

TYPE_CHECKING = False  # importing `typing` would delay the handling of Ctrl-C
if TYPE_CHECKING:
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

_SUBPACKAGES = ("evaluation", "networks", "radar")
_HOMES = {
    "ArbitraryArray": "geometry.arbitrary",
    "Estimator": "inference.estimator",
    "InputError": "errors",
    "LinearArray": "geometry.array",
    "PlanarArray": "geometry.planar",
    "Targets": "inference.targets",
    "virtual_positions": "geometry.array",
}


def __getattr__(name: str) -> object:
    """Each name is imported at its first use, so a command can handle Ctrl-C before NumPy loads."""
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
