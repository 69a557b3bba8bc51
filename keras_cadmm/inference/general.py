"""The general fit: any array, and any number of snapshots that share their directions."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from keras_cadmm._cores import usable_cores
from keras_cadmm.geometry.any_array import manifold_of
from keras_cadmm.geometry.arbitrary import ArbitraryArray
from keras_cadmm.geometry.limits import MAX_TARGETS
from keras_cadmm.geometry.sky import Sky
from keras_cadmm.inference.covariance import covariance_of, dominant, hermitian, not_positive
from keras_cadmm.inference.fit_constants import ENDFIRE_DEVIATIONS
from keras_cadmm.inference.kernel.general import NOT_POSITIVE, VALID, GeneralKernel
from keras_cadmm.inference.targets import Targets, angles_of, empty_targets

# With several snapshots and no array error given, it may be anything up to this.
UNKNOWN_ERROR = 0.3
# A given one may be up to this many times as large in any one direction.
ERROR_SPREAD = 3
_MOST_SNAPSHOTS = 1e7  # more say nothing that float32 could show
_HIGH_SIDELOBE, _AMBIGUOUS = 0.1, 0.95  # squared correlations of two directions' responses
# A given matrix may well have been summed, or stored on its way, in single precision.
_SINGLE_ROUNDING, _DOUBLE_ROUNDING = 1e-6, 1e-13
_VALUES_AT_ONCE = 2**15
_WIDEST_DEG = 90

logger = logging.getLogger(__name__)


class Known(NamedTuple):
    """What the caller knows. The arrays are those of a `Request`, with one value for each block."""

    false_alarm: float
    effort: int
    known_count: np.ndarray | None
    known_noise: np.ndarray | None
    min_count: np.ndarray | None
    array_error: np.ndarray | None


def most_sources(array: Any, snapshots: int) -> int:
    """Each second snapshot makes room for one more, up to one less than there are positions."""
    most = min(array.max_targets + snapshots // 2, array.distinct - array.axes, MAX_TARGETS)
    return int(max(most, array.max_targets))


class GeneralFit:
    """`correction` and `conjugate` are as in `InferenceModel`.

    `start` gives the targets of single snapshots that are already corrected, on a lattice.
    """

    def __init__(
        self,
        array: Any,
        correction: np.ndarray | None,
        conjugate: bool,
        threads: int | None,
        start: Callable[..., Targets] | None = None,
    ) -> None:
        self._array, self._correction, self._conjugate = array, correction, conjugate
        self._start, self.manifold = start, manifold_of(array)
        self.sky = Sky.of(self.manifold)
        self.twins = None
        if isinstance(array, ArbitraryArray):
            sidelobe, self.twins = self.sky.twins()
            has_sidelobes, self._table_error = sidelobe > _HIGH_SIDELOBE, array.table_error
        else:
            has_sidelobes, self._table_error = array.sparseness > 1, 0.0
        most = most_sources(array, 2 * MAX_TARGETS)
        self._kernel = GeneralKernel(self.sky, most, has_sidelobes, threads or usable_cores())

    def say_if_ambiguous(self) -> None:
        if self._array.axes > self.manifold.dimensions:
            logger.warning(
                "The elements lie on one line, which shows only the angle from that line. Each "
                "direction is taken to lie in the plane of the line and %s.",
                "the direction ahead" if self.manifold.rotation[1, 1] > 1e-3 else "the right",
            )
        if self.twins and self.twins.likeness > _AMBIGUOUS:
            shown = np.rint(self.twins.angles_deg[:, : self._array.axes]).astype(int).tolist()
            logger.warning(
                "This array is ambiguous: waves from %s and from %s degrees%s look %.0f%% the same "
                "to it. It may report such a direction in place of the true one.",
                *(", ".join(map(str, angles)) for angles in shown),
                " (azimuth, elevation)" * (self._array.axes == 2),
                100 * self.twins.likeness,
            )

    def of_snapshots(self, y: np.ndarray, known: Known) -> Targets:
        """`y` is complex `[..., T, M]`. The result has one axis of blocks."""
        times, channels = y.shape[-2:]

        def data(blocks: np.ndarray, _: int) -> tuple[str, np.ndarray, float]:
            if times > channels:
                return "covariance", self._corrected(covariance_of(blocks)), _DOUBLE_ROUNDING
            with np.errstate(over="ignore", invalid="ignore"):
                blocks = blocks if self._correction is None else blocks * self._correction
                return (
                    "snapshots",
                    np.ascontiguousarray(blocks.conj() if self._conjugate else blocks, "F"),
                    0,
                )

        return self._fit(y, times, known, data)

    def of_covariance(self, r: np.ndarray, snapshots: int, known: Known) -> Targets:
        def data(blocks: np.ndarray, first: int) -> tuple[str, np.ndarray, float]:
            return "covariance", self._corrected(hermitian(blocks, first)), _SINGLE_ROUNDING

        return self._fit(r, snapshots, known, data)

    def _corrected(self, r: np.ndarray) -> np.ndarray:
        if self._correction is not None:
            gains = self._correction.astype(complex)
            with np.errstate(over="ignore", invalid="ignore"):
                r = r * np.outer(gains, gains.conj())
        return r.conj() if self._conjugate else r

    def _fit(
        self,
        values: np.ndarray,
        snapshots: int,
        known: Known,
        data: Callable[[np.ndarray, int], tuple[str, np.ndarray, float]],
    ) -> Targets:
        """A part of the blocks at a time, which bounds the memory and lets Ctrl-C in."""
        values = values[None] if values.ndim == 2 else values
        total, channels = math.prod(values.shape[:-2]), values.shape[-1]
        size = max(
            _VALUES_AT_ONCE
            // (channels * max(min(snapshots, channels), len(self.sky.coordinates) // 64)),
            8,
        )
        if values.ndim > 3 and not values.flags.c_contiguous:  # such blocks are copied
            size = min(size, max(64 * _VALUES_AT_ONCE // (values.shape[-2] * channels), 1))
        else:
            values = values.reshape(total, *values.shape[-2:])
        given = known._asdict() | {"errors": self._errors(known.array_error, snapshots, total)}
        numbers: dict[str, Any] = {
            "number": min(snapshots, _MOST_SNAPSHOTS),
            "most": most_sources(self._array, snapshots),
            "false_alarm": known.false_alarm,
            "effort": known.effort,
        }
        out = empty_targets(total, numbers["most"], self._array.axes)
        for first in range(0, total, size):
            rows = slice(first, min(first + size, total))
            index: Any = (
                rows
                if values.ndim == 3
                else np.unravel_index(np.arange(first, rows.stop), values.shape[:-2])
            )
            name, block, rounding = data(values[index], first)
            arrays: dict[str, Any] = {
                key: None if given[key] is None else given[key][rows]
                for key in ("known_count", "min_count", "known_noise", "errors")
            }
            if self._start:
                first_fit = self._start(dominant(block, name == "covariance"), effort=known.effort)
                arrays["start"] = np.full(
                    (len(block), numbers["most"], self._array.axes), np.nan, "f"
                )
                sines = (
                    self._array.vectors(self._array.frequency(*angles_of(first_fit)))
                    / self._array.spacing
                )
                arrays["start"][:, : sines.shape[1]] = sines
            results = self._kernel.run(
                len(block), arrays | {name: block}, rounding=rounding, **numbers
            )
            if (is_bad := results["state"] == NOT_POSITIVE).any():
                raise not_positive(first + int(is_bad.argmax()))
            fewest = arrays["min_count"] if known.known_count is None else arrays["known_count"]
            self._report(results, fewest, snapshots, out[rows])
        slots = max(self._array.max_targets, out.count.max(initial=0))
        return type(out)(
            **{
                k: np.ascontiguousarray(v[:, :slots]) if v.ndim == 2 else v
                for k, v in vars(out).items()
            }
        )

    def _errors(self, given: np.ndarray | None, snapshots: int, total: int) -> np.ndarray:
        """`[B, 2]`: the least and the largest array error."""
        if given is not None:
            return np.stack([given, ERROR_SPREAD * given], -1)
        largest = max(ERROR_SPREAD * self._table_error, UNKNOWN_ERROR * (snapshots > 1))
        return np.tile(np.array([0, largest], np.float32), (total, 1))

    def _report(
        self, results: np.ndarray, fewest: np.ndarray | None, snapshots: int, out: Targets
    ) -> None:
        manifold, dimensions = self.manifold, self.manifold.dimensions
        row, slot = np.nonzero(np.arange(out.angle_deg.shape[1]) < results["count"][:, None])
        found = results["targets"][row, slot]
        place = manifold.nearest_alias(found["place"][:, :dimensions].astype(float))
        covariance = found["spread"][:, np.add.outer(range(dimensions), range(dimensions))].astype(
            float
        )
        # Sines far past the horizon are no direction, and no target unless the count needs them.
        radius = np.linalg.norm(place, axis=-1) * (not manifold.is_round)
        deviation = np.sqrt(np.abs(np.einsum("pa,pab,pb->p", place, covariance, place)))
        is_hidden = radius * (radius - 1) > ENDFIRE_DEVIATIONS * deviation
        order = np.lexsort((-np.abs(found["amplitude"]), is_hidden, row))
        is_kept = np.empty_like(is_hidden)
        is_kept[order] = ~is_hidden[order] | (slot < (0 if fewest is None else fewest[row]))
        hidden = np.bincount(row, found["share"] * ~is_kept, len(results))
        order = (kept := np.flatnonzero(is_kept))[
            np.lexsort((-np.abs(found["amplitude"][kept]), row[kept]))
        ]
        row, place, covariance, amplitude = (
            v[order] for v in (row, place, covariance, found["amplitude"])
        )
        out.count[:] = np.bincount(row, minlength=len(results))
        slot = np.arange(len(row)) - (np.cumsum(out.count) - out.count)[row]

        vectors = manifold.vectors(place)
        angles, deviations = manifold.angles_deg(vectors), self._deviations_deg(place, covariance)
        if snapshots == 1:
            amplitude = amplitude * np.exp(
                -2j * np.pi * (vectors @ manifold.rotation @ manifold.centre)
            )
        columns = {
            "amplitude": amplitude,
            "angle_deg": angles[:, 0],
            "angle_std_deg": deviations[:, 0],
        }
        if self._array.axes == 2:
            columns |= {"elevation_deg": angles[:, 1], "elevation_std_deg": deviations[:, 1]}
        for name, column in columns.items():
            getattr(out, name).fill(complex(np.nan, np.nan) if name == "amplitude" else np.nan)
            getattr(out, name)[row, slot] = column
        out.valid[:], out.saturated[:] = results["state"] == VALID, results["saturated"]
        out.noise_variance[:] = np.where(out.valid, results["noise_variance"], np.nan)
        out.unexplained[:] = np.where(
            out.valid, np.minimum(results["unexplained"] + hidden, 1), np.nan
        )

    def _deviations_deg(self, place: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """`[P, 2]`, from the angles one deviation to either side, which also holds at endfire."""
        manifold = self.manifold
        steps = np.sqrt(np.abs(covariance))
        if manifold.dimensions == 2:  # the rows of Cholesky's factor
            steps[:, 0, 1], steps[:, 1, 0] = covariance[:, 0, 1] / (steps[:, 0, 0] + 1e-30), 0
            steps[:, 1, 1] = np.sqrt(np.maximum(covariance[:, 1, 1] - np.square(steps[:, 0, 1]), 0))
        after, before = manifold.angles_deg(
            manifold.vectors(place[:, None], np.stack([steps, -steps]))
        )
        change = np.abs(after - before)
        deviations = np.linalg.norm(np.where(change > 180, 360 - change, change) / 2, axis=1)
        if self._array.axes > manifold.dimensions:  # a turn around the line goes unseen
            deviations[:, int(abs(manifold.rotation[0, 2]) < 0.5**0.5)] = _WIDEST_DEG
        return deviations
