"""The kernel's fit for any array and any number of snapshots. It has no twin in TensorFlow."""

import ctypes
from ctypes import c_double, c_float, c_int32, c_size_t, c_void_p
from typing import Any

import numpy as np

from keras_cadmm.errors import InputError
from keras_cadmm.geometry.limits import MAX_TARGETS
from keras_cadmm.geometry.sky import Sky
from keras_cadmm.inference.kernel.binding import NOT_BUILT, library, widest_variant

NOT_FINITE, VALID, NOT_POSITIVE = range(3)
_TARGET = [("place", "f", 2), ("spread", "f", 3), ("amplitude", "F"), ("share", "f")]
# `general_result` of general/general.h.
RESULT = np.dtype(
    [
        *((name, np.int32) for name in ("state", "count", "saturated")),
        *((name, np.float32) for name in ("noise_variance", "unexplained")),
        ("targets", _TARGET, MAX_TARGETS),
    ]
)


class _Model(ctypes.Structure):
    """`general_model` of general/general.h."""

    _fields_ = (
        *((name, c_int32) for name in ("channels", "max_targets", "dimensions", "is_round")),
        *((name, c_int32) for name in ("has_sidelobes", "bins", "degree", "knots", "is_sector")),
        *((name, c_float) for name in ("first", "last")),
        ("metric", c_float * 4),
        ("looks", c_float * 3),
        *((name, c_void_p) for name in ("places", "envelope", "grid", "neighbours")),
    )


class _Job(ctypes.Structure):
    """`general_job` of general/general.h."""

    _fields_ = (
        *((name, c_void_p) for name in ("snapshots", "covariance")),
        *((name, c_double) for name in ("number", "rounding", "false_alarm")),
        *((name, c_int32) for name in ("most", "effort")),
        *((name, c_void_p) for name in ("known_count", "min_count", "known_noise", "errors")),
        *((name, c_void_p) for name in ("start", "results")),
    )


class GeneralKernel:
    def __init__(self, sky: Sky, max_targets: int, has_sidelobes: bool, threads: int) -> None:
        if (loaded := library()) is None:
            raise InputError(
                f"several snapshots and arbitrary arrays need the C kernel, but {NOT_BUILT}"
            )
        manifold, envelope = sky.manifold, sky.manifold.envelope
        self._arrays = {
            "places": np.array(manifold.places, np.float32, order="C"),
            "grid": np.array(sky.coordinates, np.float32, order="C"),
            "neighbours": np.array(sky.neighbours, np.int32, order="C"),
        }
        if envelope:
            self._arrays["envelope"] = np.array(envelope.coefficients, np.complex64, order="C")
        model = _Model(
            *(len(manifold.places), max_targets, manifold.dimensions, manifold.is_round),
            *(has_sidelobes, *sky.neighbours.shape),
            *((len(envelope.coefficients), envelope.is_sector) if envelope else (0, 0)),
            *manifold.span,
            tuple(np.pad(manifold.metric, (0, 2 - manifold.dimensions)).flat),
            sky.looks,
            **_addresses(self._arrays),
        )
        variant = widest_variant()
        self._memory = np.empty(loaded.cadmm_general_bytes(ctypes.byref(model), variant), np.uint8)
        self._engine = c_void_p(self._memory.ctypes.data)
        loaded.cadmm_general_open(self._engine, ctypes.byref(model), variant)
        self._run, self._threads = loaded.cadmm_general_run, threads

    def run(self, arrays: dict[str, Any], **numbers: float) -> np.ndarray:
        """The fields of a `general_job`, contiguous and of its types. Gives RESULT `[B]`."""
        results = np.empty(blocks := len(arrays["errors"]), RESULT)
        job = _Job(**numbers, **_addresses(arrays | {"results": results}))
        if not self._run(self._engine, ctypes.byref(job), c_size_t(blocks), self._threads):
            raise MemoryError
        return results


def _addresses(arrays: dict[str, Any]) -> dict[str, int]:
    return {name: values.ctypes.data for name, values in arrays.items()}
