"""The kernel as a back end. ctypes needs no Python headers to build, and releases the GIL."""

import ctypes
import functools
import itertools
import os
from ctypes import c_float, c_int, c_int32, c_size_t, c_void_p
from pathlib import Path

import numpy as np

from keras_cadmm.errors import InputError, check_choice
from keras_cadmm.geometry.grid import shape_of
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.inference.request import Gaps, Request
from keras_cadmm.inference.targets import Targets
from keras_cadmm.weights import KINDS, FrozenWeights

LIBRARY = Path(__file__).with_name("libcadmm.dll" if os.name == "nt" else "libcadmm.so")
NOT_BUILT = "the C kernel was not built; reinstall keras-cadmm with a C compiler on the PATH"


class _Model(ctypes.Structure):
    _fields_ = (
        *((name, c_int32) for name in ("channels", "grid_size", "layers", "max_targets")),
        ("normalize", c_int32),
        ("conjugate", c_int32),
        ("spacing", c_float),
        *((name, c_void_p) for name in ("positions", "correction", "gains", "rho", "beta")),
        *((name, c_void_p) for name in ("neighbour_weights", "steps")),
        ("grid_size_z", c_int32),
        ("spacing_z", c_float),
        ("basis", c_void_p),
    )


_RESULTS = (
    *("angle_deg", "amplitude", "count", "valid", "saturated"),
    *("angle_std_deg", "noise_variance", "unexplained"),
    *("elevation_deg", "elevation_std_deg"),
)


class _Rows(ctypes.Structure):
    """`row_arrays` of host/batch.c."""

    _fields_ = tuple((name, c_void_p) for name in (*Request._fields, *_RESULTS, *Gaps._fields))


@functools.cache
def library() -> ctypes.CDLL | None:
    """The compiled kernel, or None if it was not built. KERAS_CADMM_LIBRARY names another build."""
    try:
        loaded = ctypes.CDLL(os.environ.get("KERAS_CADMM_LIBRARY", str(LIBRARY)))
    except OSError:
        return None
    loaded.cadmm_instruction_set.restype = ctypes.c_char_p
    for name in ("engine_bytes", "general_bytes", "cells_above", "peaks_among"):
        getattr(loaded, f"cadmm_{name}").restype = c_size_t
    loaded.cadmm_open.argtypes = (c_void_p, c_void_p, c_int)
    loaded.cadmm_run.argtypes = (c_void_p, c_void_p, c_size_t, c_void_p, c_void_p, c_int)
    return loaded


@functools.cache
def instruction_sets() -> list[str]:
    """The kernel's variants that this processor can run, narrowest first."""
    if (loaded := library()) is None:
        return []
    names = itertools.takewhile(bool, map(loaded.cadmm_instruction_set, itertools.count()))
    return [name.decode() for name in names]


def widest_variant() -> int:
    """The index of the widest instruction set, which KERAS_CADMM_ISA caps."""
    available = instruction_sets()
    if not (widest := os.environ.get("KERAS_CADMM_ISA")):
        return len(available) - 1
    return available.index(check_choice("KERAS_CADMM_ISA", widest, available))


def unsupported(model: InferenceModel, least_bins: int | None = None) -> str | None:
    """Why the kernel's source cannot run this model, or None if it can.

    `least_bins` along each axis are by default those that one snapshot at a time needs.
    """
    size = model.grid_size
    if model.is_own:
        return f"the C kernel runs cadmm, chadmm and radmm, and {model.weights} is none of them"
    if model.weights is not None and not KINDS[model.weights.kind].is_circulant:
        return f"the C kernel runs cadmm, chadmm and radmm, got {model.weights.kind}"
    least = least_bins or (32 if model.array.axes == 1 else 16)
    if any(length < least or length & (length - 1) for length in shape_of(size)):
        return f"the C kernel needs N to be a power of two from {least}, got {size}"
    return None


def model_fields(model: InferenceModel) -> tuple[dict[str, float], dict[str, np.ndarray]]:
    """The numbers and the arrays of a `cadmm_model`. An array that is left out is NULL."""
    array, weights = model.array, model.weights
    assert weights is None or isinstance(weights, FrozenWeights)
    numbers = {
        "channels": array.size,
        "grid_size": model.bins,
        "layers": 0 if weights is None else weights.depth,
        "max_targets": array.max_targets,
        "normalize": int(weights is None or weights.normalize),
        "conjugate": int(model.conjugate),
        "spacing": float(np.ravel(array.spacing)[0]),
    }
    arrays = {"positions": np.array(array.positions, np.int32)}
    if array.axes == 2:
        numbers |= {"grid_size_z": model.grid_size[1], "spacing_z": array.spacing[1]}
        arrays["basis"] = np.array(array.basis, np.int32)
    if model.correction is not None:
        arrays["correction"] = np.array(model.correction, np.complex64)
    if weights is not None:
        arrays["gains"] = np.array(weights.operators, np.complex64, order="C")
        others = {name: value for name, value in weights.arrays().items() if name != "operators"}
        arrays |= {name: np.array(value, np.float32, order="C") for name, value in others.items()}
    return numbers, arrays


class KernelBackend:
    """Runs contiguous complex64 rows `[B, M]`.

    Attributes:
        engine: The address of its `engine` of host/batch.c.
    """

    def __init__(self, model: InferenceModel, threads: int) -> None:
        loaded, available = library(), instruction_sets()
        assert loaded is not None
        numbers, self._arrays = model_fields(model)
        c_model = _Model(**numbers, **{name: a.ctypes.data for name, a in self._arrays.items()})
        self._memory = np.empty(loaded.cadmm_engine_bytes(ctypes.byref(c_model)), np.uint8)
        self.engine = self._memory.ctypes.data
        chosen = loaded.cadmm_open(self.engine, ctypes.byref(c_model), widest_variant())
        if chosen < 0:
            raise InputError(f"model: expected one that the C kernel can run, got {numbers}")
        self.block_rows = 2**23 // max(model.bins, 4 * model.array.size)
        self.instruction_set = available[chosen]
        self._run, self._threads = loaded.cadmm_run, threads

    def spectrum(self, y: np.ndarray, out: np.ndarray) -> None:
        if not self._run(self.engine, address(y), len(y), address(out), None, self._threads):
            raise MemoryError

    def estimate(
        self,
        y: np.ndarray,
        request: Request,
        out: Targets,
        spectra: np.ndarray | None = None,
        gaps: Gaps | None = None,
    ) -> None:
        arrays = (*request, *map(vars(out).get, _RESULTS), *(gaps or ()))
        rows = _Rows(*[a if a is None else address(a) for a in arrays])
        pointers = None if spectra is None else address(spectra), ctypes.byref(rows)
        if not self._run(self.engine, address(y), len(y), *pointers, self._threads):
            raise MemoryError


def address(array: np.ndarray) -> int:
    """Faster than `array.ctypes.data`, and it refuses an array that is not contiguous."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]


def held(value: np.ndarray | ctypes.Structure) -> c_void_p:
    """An address that keeps its value alive, as does any structure that it is put into.

    It takes ten times as long as `address`, so it is for tables that serve many calls.
    """
    return ctypes.cast(ctypes.pointer(ctypes.c_char.from_buffer(value)), c_void_p)  # type: ignore[arg-type]
