"""The binding of claims.c."""

import ctypes
from ctypes import c_float, c_int32, c_void_p
from typing import NamedTuple

import numpy as np

from keras_cadmm.inference.kernel.binding import address
from keras_cadmm.radar.processing.kernel.jobs import run_job


class _ClaimsJob(ctypes.Structure):
    """`claims_job` of claims.c."""

    _fields_ = (
        *((name, c_int32) for name in ("chirps", "samples", "transmitters", "leaks", "lines")),
        *((name, c_int32) for name in ("receivers", "plane", "reach")),
        *((name, c_float) for name in ("neighbour_nats", "doubt_nats", "leak", "far_skirt")),
        *((name, c_float) for name in ("faint_skirt", "most_outside")),
        *((name, c_void_p) for name in ("shifts", "leak_shifts", "is_silent", "power")),
        *((name, c_void_p) for name in ("cube", "cube_places")),
        *((name, c_void_p) for name in ("noise", "ridge", "noise_limits", "ridge_limits")),
        *((name, c_void_p) for name in ("order", "chosen", "allowance", "claims", "owner")),
        *((name, c_void_p) for name in ("neighbour", "cells", "rivals")),
    )


class Claims(NamedTuple):
    """The C cells with echoes, the strongest first.

    Attributes:
        line: `[C]`, the index of the line that each was found by.
        leader: `[C]`, the cell whose direction stands for its own.
        rivals: `[C, T]`, the transmitters that this line may be of. It has none beside a neighbour.
        owner: `[chirps, samples]`, each cell's index among these, or -1.
        of_line: `[chirps, samples]`, how many of them claim each line.
        allowance: `[chirps, samples]`, the most power that a line can have from others' echoes.
    """

    rows: np.ndarray
    bins: np.ndarray
    line: np.ndarray
    leader: np.ndarray
    rivals: np.ndarray
    owner: np.ndarray
    of_line: np.ndarray
    allowance: np.ndarray


def claims_of(inputs: dict[str, np.ndarray], **numbers: float) -> Claims:
    """The arrays and the keywords are the fields of `claims_job`, in its own types."""
    shape, transmitters, lines = inputs["power"].shape, len(inputs["shifts"]), len(inputs["order"])
    arrays = inputs | {
        "allowance": inputs["allowance"].copy(),
        "claims": np.zeros(shape, np.uint8),
        "owner": np.full(shape, -1, np.int32),
        "neighbour": np.full(shape, -1, np.int32),
        "cells": np.empty((lines, 4), np.int32),
        "rivals": np.empty(lines, np.uint64),
    }
    job = _ClaimsJob(
        *shape,
        transmitters=transmitters,
        leaks=len(inputs["leak_shifts"]),
        lines=lines,
        plane=inputs["cube"].shape[1],
        **numbers,
        **{name: address(array) for name, array in arrays.items() if array.size},
    )
    count = run_job("claims", job)
    rows, bins, line, leader = arrays["cells"][:count].T.astype(int)
    rivals = arrays["rivals"][:count, None] >> np.arange(transmitters, dtype=np.uint64) & 1 > 0
    owner, of_line, allowance = arrays["owner"], arrays["claims"], arrays["allowance"]
    return Claims(rows, bins, line, leader, rivals, owner, of_line, allowance)
