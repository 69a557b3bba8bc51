"""Snapshots in, spectra and targets out."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm.errors import (
    InputError,
    as_numbers,
    check_choice,
    check_integer,
    check_switch,
    option,
)
from keras_cadmm.evaluation.scenes import Scenes
from keras_cadmm.geometry.any_array import AnyArray, check_any_array
from keras_cadmm.geometry.array import Array, GridSize, check_array
from keras_cadmm.geometry.grid import check_grid_size, shape_of
from keras_cadmm.inference import missing as gaps
from keras_cadmm.inference.backends import BACKENDS, open_backend
from keras_cadmm.inference.covariance import checked_covariance
from keras_cadmm.inference.defaults import classical_model, default_model, network_model
from keras_cadmm.inference.folder import read_model
from keras_cadmm.inference.general import GeneralFit, Known, most_sources
from keras_cadmm.inference.kernel.binding import KernelBackend
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.inference.request import (
    DEFAULT_EFFORT,
    MAX_EFFORT,
    Gaps,
    Request,
    knowledge,
    repeated,
)
from keras_cadmm.inference.targets import (
    Targets,
    angles_of,
    empty_targets,
    reshaped,
    without_phases,
)
from keras_cadmm.inference.thresholds import (
    DEFAULT_FALSE_ALARM,
    check_false_alarm,
    thresholds,
    thresholds_with_gaps,
)
from keras_cadmm.weights import FrozenWeights

METHODS = ("nomp", "iaa", "music", "fft", "admm", "ista")
_SPECTRA_AT_ONCE = 256


class Estimator:
    """Finds the directions of targets in one snapshot of an array, or in several.

    A snapshot is `y = sum_k c_k a(theta_k) + noise`: one complex value for each of M channels.
    Target k has the complex amplitude c_k, and a is the array's steering vector.

    Make an estimator with `for_array`, `load` or `from_network`. Threads may share it, and it can
    be pickled.

    Attributes:
        name: The model or the method in use.
        array: The geometry.
        grid_size: The length N of a spectrum, or on a planar array its shape (Nx, Nz). It is None
            for an `ArbitraryArray`, which has no spectrum.
        max_targets: The largest number of targets that one snapshot can give.
        backend: "kernel", "tensorflow", or "numpy" for a classical method.
    """

    def __init__(
        self, model: InferenceModel, name: str, backend: str = "auto", threads: int | None = None
    ) -> None:
        self._model, self._choice = model, (backend, threads)
        self.name, self.array = name, model.array
        self._channels, self.max_targets = model.array.size, model.array.max_targets
        self._is_arbitrary = not model.array.is_lattice
        self.grid_size: Any = None if self._is_arbitrary else model.grid_size
        if self._is_arbitrary:
            self.backend = "kernel"
            return
        self._shape = shape_of(model.grid_size)
        has_spectra = model.method != "nomp"  # whose spectrum is its targets, on any grid
        main = model if has_spectra else model.for_targets()
        self.backend, self._backend = open_backend(main, backend, threads)
        self._fit_backend = self._backend
        if main.start is not None:
            self._fit_backend = open_backend(model.for_targets(), backend, threads)[1]

    @classmethod
    def load(
        cls,
        model: str | os.PathLike[str],
        backend: str = "auto",
        threads: int | None = None,
        *,
        array: Array | None = None,
        calibration: ArrayLike | None = None,
        conjugate: bool = False,
    ) -> Estimator:
        """Open a trained model, which then serves both `spectrum` and `estimate`.

        Args:
            model: The name of a shipped model, a model folder (its newest version), one version
                inside a model folder, or a `.keras` file with any model that `from_network` takes.
            backend: "kernel" for the C kernel, "tensorflow", or "auto" for the kernel wherever it
                can run.
            threads: The number of threads. By default all cores, or a container's quota. For
                TensorFlow the setting is process-wide, and counts only before TensorFlow starts.
            array: Use the model on this array. It must have the model's positions, at any spacing.
                For the circulant networks they may also be shifted or reordered. A `.keras` file
                needs it if its model does not say its array.
            calibration: Complex `[M]`, the gain of each channel. The data are divided by the gains.
            conjugate: True if the data have the opposite sign convention, which mirrors the angles.
        """
        adapted = read_model(model, array).model.adapted(array, calibration, conjugate)
        return cls(adapted, os.fspath(model), backend, threads)

    @classmethod
    def for_array(
        cls,
        array: AnyArray,
        backend: str = "auto",
        threads: int | None = None,
        *,
        method: str | None = None,
        grid_size: GridSize | None = None,
        calibration: ArrayLike | None = None,
        conjugate: bool = False,
    ) -> Estimator:
        """The fastest estimator for an array. Its `name` says which model was chosen.

        `spectrum` comes from the shipped model for this geometry, or else from untrained ADMM.
        `estimate` starts from a small shipped network where there is one. On a planar or an
        arbitrary array it needs no network.

        Args:
            array: A `LinearArray`, a `PlanarArray` or an `ArbitraryArray`. For the last, a warning
                says so if it cannot tell some directions apart.
            backend: "kernel" for the C kernel, "tensorflow", or "auto" for the kernel wherever it
                can run.
            threads: The number of threads. By default all cores, or a container's quota. For
                TensorFlow the setting is process-wide, and counts only before TensorFlow starts.
            method: A classical method in place of the network: "nomp", "iaa", "music", "fft",
                "admm" or "ista". A planar array has "nomp" and "fft", and an arbitrary array only
                "nomp".
            grid_size: The number of bins N of that method's spectrum, or (Nx, Nz). By default the
                array's own.
            calibration: Complex `[M]`, the gain of each channel. The data are divided by the gains.
            conjugate: True if the data have the opposite sign convention, which mirrors the angles.
        """
        if grid_size is not None and method is None:
            raise InputError(
                "grid_size: expected it with a classical method, since a network has its own grid"
            )
        if not check_any_array(array).is_lattice:
            if grid_size is not None:
                raise InputError("grid_size: an arbitrary array has no spectrum, and so no grid")
            if method is not None:
                check_choice("method for an arbitrary array", method, ["nomp"])
            model = classical_model(array, "nomp").adapted(None, calibration, conjugate)
            (found := cls(model, "nomp", backend, threads))._general.say_if_ambiguous()
            return found
        array = check_array(array)
        if method is None:
            name, model = default_model(array)
        else:
            name = check_choice("method", method, METHODS)
            model = classical_model(array, name)
            if grid_size is not None:
                model = replace(model, grid=check_grid_size(array, grid_size))
        return cls(model.adapted(None, calibration, conjugate), name, backend, threads)

    @classmethod
    def from_network(
        cls,
        network: Any,
        backend: str = "auto",
        threads: int | None = None,
        *,
        array: Array | None = None,
        calibration: ArrayLike | None = None,
        conjugate: bool = False,
    ) -> Estimator:
        """An estimator that runs a Keras model, with a copy of its present weights.

        The C kernel stands in for the model only if it gives the same spectra on test snapshots.
        Any other model runs in TensorFlow, and a warning says so.

        Args:
            network: A `networks.UnfoldedNetwork`, or any Keras model from snapshots `[B, M]` to
                spectra. Each side is complex, or has a last axis of (real, imaginary).
            backend: "kernel" for the C kernel, "tensorflow", or "auto" for the kernel wherever it
                can run.
            threads: The number of threads. By default all cores, or a container's quota. For
                TensorFlow the setting is process-wide, and counts only before TensorFlow starts.
            array: As in `load`. A model says its array through this package's layers, or through
                an attribute `array`. Any other model needs this argument.
            calibration: Complex `[M]`, the gain of each channel. The data are divided by the gains.
            conjugate: True if the data have the opposite sign convention, which mirrors the angles.
        """
        from keras_cadmm.inference.keras_model import network_of  # which imports TensorFlow

        weights = network_of(network, array)
        model = InferenceModel(weights.array, weights).adapted(array, calibration, conjugate)
        return cls(model, weights.kind, backend, threads)

    def spectrum(self, y: ArrayLike) -> np.ndarray:
        """The network's output: a sparse spectrum over the directions.

        Args:
            y: Snapshots, complex `[..., M]` or real `[..., M, 2]`. One with NaN or Inf gives zeros.

        Returns:
            complex64 `[..., N]`, or `[..., Nx, Nz]` on a planar array, in the unit of `y`. Bin n is
            at the spatial frequency -1/2 + n / N.
        """
        check_array(self.array)
        y = self._checked(y)
        if self._model.method == "nomp":
            return self._targets_on_grid(y)
        out = np.empty((y.size // self._channels, *self._shape), np.complex64)
        for rows, block in self._blocks(y):
            self._backend.spectrum(block, out[rows])
        return out.reshape(*y.shape[:-1], *self._shape)

    def estimate(
        self,
        y: ArrayLike,
        false_alarm: float = DEFAULT_FALSE_ALARM,
        *,
        count: ArrayLike | None = None,
        noise_variance: ArrayLike | None = None,
        min_count: ArrayLike | None = None,
        array_error: ArrayLike | None = None,
        effort: int = DEFAULT_EFFORT,
        joint: bool = False,
        missing: ArrayLike | None = None,
    ) -> Targets:
        """The targets of each snapshot. Their angles are not bound to the spectrum's grid.

        `count`, `noise_variance`, `min_count` and `array_error` may each be one number, or an array
        `[...]` with one value for each snapshot.

        Args:
            y: Snapshots, complex `[..., M]` or real `[..., M, 2]`. One with NaN, Inf or a masked
                sample is marked as not valid.
            false_alarm: The expected number of false targets in a snapshot of pure noise.
                By default 0.01.
            count: The number of targets, if it is known.
            noise_variance: The noise variance of one channel after calibration, in the squared unit
                of `y`, if it is known.
            min_count: The smallest number of targets. Give 1 if each snapshot is a detected cell.
            array_error: The share of a single echo's power that the array's own errors leave
                unexplained, from 0 to 0.5. By default that of a model's built-in calibration, or 0.
            effort: How widely to search where the first fit is poor, from 0 (not at all) to 32. The
                default is 10. The worst-case time grows in proportion.
            joint: If True, `y` is `[..., T, M]`, and each block of T snapshots gives one list of
                targets. The other options then count for each block, and `amplitude` is the root of
                a source's mean power. The array error is measured on each block, unless
                `array_error` is 0, which means an ideal array.
            missing: Boolean, and True for each sample that is missing. It broadcasts to `y`, so
                `[M]` marks the same channels in every snapshot. A snapshot is fitted on its other
                channels, whatever the missing ones hold. `count` and `min_count` are cut to what
                those can resolve, and a snapshot that has too few of them is marked as not valid.
        """
        if missing is not None:
            options = false_alarm, count, noise_variance, min_count, array_error, effort
            y = self._checked(y)
            mask = gaps.checked_mask(missing, y.shape)
            if check_switch("joint", joint) or not self._kernel_takes_gaps:
                return self._estimate_by_pattern(y, mask, joint, *options)
            return self._estimate(y, None, *options, mask)
        if joint is not False and check_switch("joint", joint):
            options = false_alarm, count, noise_variance, min_count, array_error, effort
            return self._estimate_jointly(self._checked(y), *options)
        return self._estimate(
            y, None, false_alarm, count, noise_variance, min_count, array_error, effort
        )

    def estimate_covariance(
        self,
        r: ArrayLike,
        snapshots: int,
        false_alarm: float = DEFAULT_FALSE_ALARM,
        *,
        count: ArrayLike | None = None,
        noise_variance: ArrayLike | None = None,
        min_count: ArrayLike | None = None,
        array_error: ArrayLike | None = None,
        effort: int = DEFAULT_EFFORT,
    ) -> Targets:
        """The result of `estimate(y, joint=True)`, from the covariance matrix of those snapshots.

        Args:
            r: Complex `[..., M, M]`, the mean of y y^H: entry (m, n) is the mean of y_m conj(y_n).
                A matrix with NaN or Inf is marked as not valid. One that is not Hermitian is
                refused.
            snapshots: The number of independent snapshots in that mean. It sets the thresholds.
            false_alarm: The expected number of false targets for a matrix of pure noise.
                By default 0.01.
            count: The number of targets, if it is known: one number, or `[...]`.
            noise_variance: The noise variance of one channel in the unit of `r`, if it is known.
            min_count: The smallest number of targets.
            array_error: The smallest array error to allow for, from 0 to 0.5. 0 means an ideal
                array.
            effort: How widely to search where the first fit is poor, from 0 to 32.
        """
        r, snapshots = (
            checked_covariance(r, self._channels),
            check_integer("snapshots", snapshots, 1),
        )
        options = false_alarm, count, noise_variance, min_count, array_error, effort
        found = self._general.of_covariance(r, snapshots, self._known(r, snapshots, *options))
        return reshaped(found, r.shape[:-2])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._model, self.name, *self._choice)

    def __repr__(self) -> str:
        return f"<Estimator {self.name} for {self.array.name}, {self.backend} back end>"

    def _estimate(
        self,
        y: ArrayLike,
        take_spectra: Callable[[np.ndarray], object] | None,
        false_alarm: float,
        count: ArrayLike | None,
        noise_variance: ArrayLike | None,
        min_count: ArrayLike | None,
        array_error: ArrayLike | None,
        effort: int,
        mask: np.ndarray | None = None,
    ) -> Targets:
        y = self._checked(y)
        if self._is_arbitrary:
            options = false_alarm, count, noise_variance, min_count, array_error, effort
            known = self._known(blocks := y[..., None, :], 1, *options)
            return reshaped(self._general.of_snapshots(blocks, known), y.shape[:-1])
        total = y.size // self._channels
        if array_error is None:
            array_error = self._model.array_error or None
        request = Request(
            thresholds(self.array, false_alarm),
            *knowledge(y, self.max_targets, count, noise_variance, min_count, array_error),
            repeated(check_integer("effort", effort, 0, MAX_EFFORT), total, np.int32),
        )
        out = empty_targets(total, self.max_targets, self.array.axes)
        if mask is not None:
            mask = np.array(mask, order="C").reshape(total, self._channels)
        # The fit starts from the spectrum at unit power, which is `spectrum`'s own only if the
        # network scales its input.
        weights = self._model.weights
        is_own = weights.normalize if weights else self.backend == "numpy"
        is_shared = take_spectra and is_own and self._model.start is None
        for rows, block in self._blocks(y, _SPECTRA_AT_ONCE if take_spectra else None):
            spectra = np.empty((len(block), *self._shape), np.complex64) if is_shared else None
            parts = (request, out) if len(block) == total else (request.take(rows), out[rows])
            if mask is None:
                self._fit_backend.estimate(block, *parts, spectra)
            else:
                assert isinstance(self._fit_backend, KernelBackend)
                tables = thresholds_with_gaps(self.array, float(false_alarm))
                self._fit_backend.estimate(block, *parts, gaps=Gaps(mask[rows], *tables))
            if take_spectra and weights and not is_shared:
                self._backend.spectrum(block, spectra := np.empty((len(block), *self._shape), "F"))
            if take_spectra:
                take_spectra(self.spectrum(block) if spectra is None else spectra)
        return out if y.ndim == 2 else reshaped(out, y.shape[:-1])

    @functools.cached_property
    def _kernel_takes_gaps(self) -> bool:
        """Whether each row may have its own channels in one call of the kernel."""
        is_plain_line = self.array.kind == "linear" and self.array.distinct == self._channels
        return is_plain_line and isinstance(self._fit_backend, KernelBackend)

    def _estimate_by_pattern(
        self, y: np.ndarray, mask: np.ndarray, joint: bool, *options: Any
    ) -> Targets:
        """Give the rows of each pattern to an estimator of their channels."""
        if joint:
            self._check_blocks(y)
            mask = gaps.mask_of_blocks(mask)
        shape = mask.shape[:-1]
        blocks = y if joint else y[..., None, :]
        times = blocks.shape[-2]
        known = self._known(blocks, times, *options)
        blocks = blocks.reshape(-1, times, self._channels)
        out = gaps.invalid_targets(len(blocks), most_sources(self.array, times), self.array.axes)
        for channels, rows in gaps.groups(mask.reshape(-1, self._channels)):
            if not gaps.finds_the_same_angles(self.array, channels):
                continue
            part = of_channels(self, channels)
            own = known.options_for(rows, most_sources(part.array, times))
            values = blocks[rows][..., channels]
            found = part.estimate(values if joint else values[:, 0], joint=joint, **own)
            gaps.put(out, rows, found)
        return reshaped(out, shape)

    def _check_blocks(self, y: np.ndarray) -> None:
        if y.ndim < 2 or not y.shape[-2]:
            raise InputError(
                f"y: with joint=True, expected the shape [..., T, {self._channels}] with T of at "
                f"least 1, got {y.shape}"
            )

    def _estimate_jointly(self, y: np.ndarray, *options: Any) -> Targets:
        self._check_blocks(y)
        if y.shape[-2] == 1:
            return without_phases(self._estimate(y[..., 0, :], None, *options))
        found = self._general.of_snapshots(y, self._known(y, y.shape[-2], *options))
        return reshaped(found, y.shape[:-2])

    def _known(self, blocks: np.ndarray, snapshots: int, *options: Any) -> Known:
        false_alarm, count, noise_variance, min_count, array_error, effort = options
        if array_error is None:
            array_error = self._model.array_error or None
        most = most_sources(self.array, snapshots)
        return Known(
            check_false_alarm(false_alarm),
            check_integer("effort", effort, 0, MAX_EFFORT),
            *knowledge(blocks[..., 0, :], most, count, noise_variance, min_count, array_error),
        )

    @functools.cached_property
    def _general(self) -> GeneralFit:
        model, (backend, threads) = self._model, self._choice
        if (
            self.backend == "numpy"
            or check_choice(option("backend"), backend, BACKENDS) == "tensorflow"
        ):
            raise InputError(
                "several snapshots and arbitrary arrays run only in the fit of the C kernel, and "
                f"not {f'with {self.name}' if self.backend == 'numpy' else 'in TensorFlow'}"
            )
        if threads is not None:
            check_integer(option("threads"), threads, 1)
        # Sidelobes mislead the search among coherent sources, which are one snapshot in effect.
        start = None
        if not self._is_arbitrary and self.backend == "kernel" and self.array.sparseness > 1:
            bare = replace(model.for_targets(), correction=None, conjugate=False)
            start = Estimator(bare, self.name, backend, threads).estimate
        return GeneralFit(self.array, model.correction, model.conjugate, threads, start)

    @functools.cached_property
    def _without_gains(self) -> Estimator:
        return Estimator(replace(self._model, correction=None), self.name, *self._choice)

    def _checked(self, y: ArrayLike) -> np.ndarray:
        y = as_numbers("y", y)
        if y.dtype.kind != "c":
            if y.shape[-2:] != (self._channels, 2):
                raise InputError(
                    f"y: expected complex snapshots, or real [..., {self._channels}, 2], got "
                    f"{y.dtype} {y.shape}. Real data cannot tell left from right."
                )
            with np.errstate(over="ignore"):
                y = np.ascontiguousarray(y, np.float32).view(np.complex64)[..., 0]
        if y.shape[-1:] != (self._channels,):
            raise InputError(
                f"y: expected {self._channels} channels on the last axis, got shape {y.shape}"
            )
        return y

    def _blocks(self, y: np.ndarray, most: int | None = None) -> Iterator[tuple[slice, np.ndarray]]:
        """Contiguous complex64 rows, a block at a time, which bounds memory and lets Ctrl-C in."""
        total, size = y.size // self._channels, self._backend.block_rows
        size = min(size, most or size)
        flat = y.reshape(total, self._channels) if y.ndim <= 2 or y.flags.c_contiguous else None
        for start in range(0, total, size):
            rows = slice(start, min(start + size, total))
            if flat is None:
                block = y[np.unravel_index(np.arange(start, rows.stop), y.shape[:-1])]
            else:
                block = flat[rows]
            if block.dtype != np.complex64 or not block.flags.carray:
                with np.errstate(over="ignore"):  # a row beyond float32 becomes invalid
                    block = np.array(block, np.complex64, order="C")
            yield rows, block

    def _targets_on_grid(self, y: np.ndarray) -> np.ndarray:
        rows = y.reshape(-1, self._channels)
        found = self.estimate(rows)
        spectrum = Scenes(rows, self.array.frequency(*angles_of(found)), found.amplitude).spectrum(
            self.grid_size
        )
        return spectrum.astype(np.complex64).reshape(*y.shape[:-1], *self._shape)


def estimate_with_spectra(
    estimator: Estimator,
    y: np.ndarray,
    take_spectra: Callable[[np.ndarray], object] | None,
    **options: Any,
) -> Targets:
    """`estimate` with all its options. The spectra come in blocks, and no network runs twice."""
    return estimator._estimate(y, take_spectra, **options)


def estimate_rows(estimator: Estimator, y: np.ndarray, request: Request) -> Targets | None:
    """`estimate` of contiguous complex64 rows `[B, M]` without its checks, which take as long as
    the fit of 30 cells. In the request, a count of -1 is not known.

    It is None where the rows are not one block for the kernel of a lattice.
    """
    if estimator.backend != "kernel" or estimator._is_arbitrary:
        return None
    if not 0 < len(y) <= estimator._fit_backend.block_rows:
        return None
    out = empty_targets(len(y), estimator.max_targets, estimator.array.axes)
    estimator._fit_backend.estimate(y, request, out)
    return out


def from_weights(weights: FrozenWeights, backend: str = "auto") -> Estimator:
    return Estimator(InferenceModel(weights.array, weights), weights.kind, backend)


def model_of(estimator: Estimator) -> InferenceModel:
    return estimator._model


def threads_of(estimator: Estimator) -> int | None:
    return estimator._choice[1]


def without_gains(estimator: Estimator) -> Estimator:
    """The same estimator, for snapshots that have been calibrated already."""
    return estimator if estimator._model.correction is None else estimator._without_gains


def of_channels(whole: Estimator, channels: Sequence[int]) -> Estimator:
    """The estimator for some of the channels, with their gains. No trained network knows them."""
    if list(channels) == list(range(whole.array.size)):
        return whole
    model, array = whole._model, whole.array.take(channels)
    if model.method:
        part = classical_model(array, model.method)
    else:
        part = network_model(check_array(array))
    part = replace(
        part,
        correction=None if model.correction is None else model.correction[list(channels)],
        conjugate=model.conjugate,
        array_error=model.array_error,
    )
    return Estimator(part, model.method or "untrained ADMM", *whole._choice)


def with_method(estimator: Estimator, method: str, grid_size: GridSize | None) -> Estimator:
    """A classical method with the same geometry, calibration, sign and threads."""
    model = replace(estimator._model, weights=None, grid=grid_size, method=method, start=None)
    return Estimator(model, method, threads=threads_of(estimator))
