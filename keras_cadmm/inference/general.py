"""The general fit: any array, and any number of snapshots that share their directions."""

from __future__ import annotations

import functools
import logging
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from keras_cadmm._cores import usable_cores
from keras_cadmm.geometry.limits import MAX_TARGETS
from keras_cadmm.geometry.sky import Sky
from keras_cadmm.inference.covariance import covariance_of, dominant, hermitian, not_positive
from keras_cadmm.inference.diffuse import DiffuseField
from keras_cadmm.inference.general_report import report
from keras_cadmm.inference.kernel.general import NOT_POSITIVE, GeneralKernel
from keras_cadmm.inference.request import usable_noise
from keras_cadmm.inference.targets import Targets, angles_of, empty_targets, without_phases

# With several snapshots, an array error of up to this share is told from further sources.
_PLAUSIBLE_ERROR = 0.3
# A known error may be up to this many times as large in any one direction.
_ERROR_SPREAD = 3
_MOST_SNAPSHOTS = 1e7  # more say nothing that float32 could show
_HIGH_SIDELOBE, _AMBIGUOUS = 0.1, 0.95  # squared correlations of two directions' responses
# A given matrix may well have been summed, or stored on its way, in single precision.
_SINGLE_ROUNDING, _DOUBLE_ROUNDING = 1e-6, 1e-13
_VALUES_AT_ONCE = 2**15

# From some blocks and the first one's number: the kernel's name for them, their values, and the
# share of those that is rounding.
Load = Callable[[np.ndarray, int], tuple[str, np.ndarray, float]]

logger = logging.getLogger(__name__)


class Known(NamedTuple):
    """What the caller knows. The arrays are those of a `Request`, with one value for each block."""

    false_alarm: float
    effort: int
    known_count: np.ndarray | None
    known_noise: np.ndarray | None
    min_count: np.ndarray | None
    array_error: np.ndarray | None

    def options_for(self, rows: np.ndarray, most: int) -> dict[str, Any]:
        """The keywords of `estimate` for these blocks, with no count above `most`."""
        options: dict[str, Any] = {"false_alarm": self.false_alarm, "effort": self.effort}
        for name, counts in {"count": self.known_count, "min_count": self.min_count}.items():
            if counts is not None:
                options[name] = np.minimum(counts[rows], most)
        if self.known_noise is not None:
            options["noise_variance"] = usable_noise(self.known_noise[rows].astype(float))
        if self.array_error is not None:
            options["array_error"] = self.array_error[rows]
        return options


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
        self._start, self.manifold = start, array.manifold
        self.sky = Sky.of(self.manifold)
        self.twins = None
        if array.is_lattice:
            has_sidelobes = array.sparseness > 1
        else:
            sidelobe, self.twins = self.sky.twins()
            has_sidelobes = sidelobe > _HIGH_SIDELOBE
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
                blocks = blocks.conj() if self._conjugate else blocks
                return "snapshots", np.ascontiguousarray(blocks, np.complex64), 0

        found = self._fit(y, times, known, data)
        return found if times == 1 else without_phases(found)

    def of_covariance(self, r: np.ndarray, snapshots: int, known: Known) -> Targets:
        def data(blocks: np.ndarray, first: int) -> tuple[str, np.ndarray, float]:
            return "covariance", self._corrected(hermitian(blocks, first)), _SINGLE_ROUNDING

        return without_phases(self._fit(r, snapshots, known, data))

    def _corrected(self, r: np.ndarray) -> np.ndarray:
        if self._correction is not None:
            gains = self._correction.astype(complex)
            with np.errstate(over="ignore", invalid="ignore"):
                r = r * np.outer(gains, gains.conj())
        return r.conj() if self._conjugate else r

    def _fit(self, values: np.ndarray, snapshots: int, known: Known, load: Load) -> Targets:
        rows_of = {
            name: getattr(known, name) for name in ("known_count", "min_count", "known_noise")
        }
        total = math.prod(values.shape[:-2])
        rows_of["errors"] = self._errors(known.array_error, snapshots, total)
        out = empty_targets(total, most_sources(self._array, snapshots), self._array.axes)
        for rows, part in self._parts(values, snapshots):
            name, block, rounding = load(part, rows.start)
            arrays = {key: v[rows] for key, v in rows_of.items() if v is not None} | {name: block}
            if self._start:
                arrays["start"] = self._started(block, name, known.effort, out.angle_deg.shape[1])
            run = functools.partial(
                self._kernel.run,
                number=min(snapshots, _MOST_SNAPSHOTS),
                rounding=rounding,
                false_alarm=known.false_alarm,
                most=out.angle_deg.shape[1],
                effort=known.effort,
            )
            results = run(arrays)
            if (is_bad := results["state"] == NOT_POSITIVE).any():
                raise not_positive(rows.start + int(is_bad.argmax()))
            if snapshots > self._array.size and known.known_count is None:
                self._leave_out_diffuse_fields(results, arrays, run)
            fewest = arrays.get("known_count", arrays.get("min_count"))
            report(self.manifold, results, fewest, out[rows])
        slots = max(self._array.max_targets, out.count.max(initial=0))
        fields = {k: v[:, :slots].copy() if v.ndim == 2 else v for k, v in vars(out).items()}
        return type(out)(**fields)

    def _parts(self, values: np.ndarray, snapshots: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Some of the blocks at a time, which bounds the memory and lets Ctrl-C in."""
        leading, (length, channels) = values.shape[:-2], values.shape[-2:]
        work = channels * max(min(snapshots, channels), len(self.sky.coordinates) // 1024)
        total, size = math.prod(leading), max(_VALUES_AT_ONCE // work, 8)
        if is_copied := values.ndim > 3 and not values.flags.c_contiguous:
            size = min(size, max(64 * _VALUES_AT_ONCE // (length * channels), 1))
        else:
            values = values.reshape(total, length, channels)
        for first in range(0, total, size):
            rows = slice(first, min(first + size, total))
            index = np.unravel_index(range(first, rows.stop), leading) if is_copied else rows
            yield rows, values[index]

    def _started(self, block: np.ndarray, name: str, effort: int, slots: int) -> np.ndarray:
        """`[B, slots, axes]`: the sines of the first eigenvector's targets, and then NaN."""
        assert self._start is not None
        array, snapshots = self._array, dominant(block, name == "covariance")
        frequency = array.frequency(*angles_of(self._start(snapshots, effort=effort)))
        sines = np.full((len(block), slots, array.axes), np.nan, np.float32)
        sines[:, : array.max_targets] = array.vectors(frequency) / array.spacing
        return sines

    @functools.cached_property
    def _field(self) -> DiffuseField:
        return DiffuseField(self.manifold)

    def _leave_out_diffuse_fields(
        self,
        results: np.ndarray,
        arrays: dict[str, np.ndarray],
        run: Callable[..., np.ndarray],
    ) -> None:
        """Fit such blocks again with fewer sources, unless the array was said to be ideal."""
        rows = np.flatnonzero(
            (results["count"] > self._array.max_targets) & (arrays["errors"][:, 1] > 0)
        )
        if not len(rows) or not self._field.is_coloured:
            return
        count = self._field.sources(arrays["covariance"][rows], self._array.max_targets)
        if "min_count" in arrays:
            count = np.maximum(count, arrays["min_count"][rows]) * (count > 0)
        if (is_less := (count > 0) & (count < results["count"][rows])).any():
            again = {name: values[rows[is_less]] for name, values in arrays.items()}
            results[rows[is_less]] = run(again | {"known_count": count[is_less].astype(np.int32)})
            results["saturated"][rows[is_less]] = True

    def _errors(self, given: np.ndarray | None, snapshots: int, total: int) -> np.ndarray:
        """`[B, 2]`: the least and the largest array error. Only a given 0 rules out any.

        A calibration on one reflector shows less than the array has in other directions, so with
        several snapshots a given error is only the least.
        """
        least = np.zeros(total, np.float32) if given is None else given
        largest = _ERROR_SPREAD * (least + self._array.table_error if given is None else least)
        if snapshots > 1:
            largest = np.maximum(largest, _PLAUSIBLE_ERROR) * (given is None or given > 0)
        return np.stack([least, largest], -1).astype(np.float32)
