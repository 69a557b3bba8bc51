"""Snapshots in, spectra and targets out."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm.errors import InputError, as_numbers, check_choice, check_integer
from keras_cadmm.evaluation.scenes import Scenes
from keras_cadmm.geometry.array import Array, GridSize, check_array
from keras_cadmm.geometry.grid import shape_of
from keras_cadmm.inference.backends import open_backend
from keras_cadmm.inference.defaults import classical_model, default_model
from keras_cadmm.inference.folder import read_model
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.inference.request import (
    DEFAULT_EFFORT,
    LARGEST_ARRAY_ERROR,
    MAX_EFFORT,
    NOISE_LIMITS,
    Request,
    per_row,
    repeated,
)
from keras_cadmm.inference.targets import Targets, angles_of, empty_targets, reshaped
from keras_cadmm.inference.thresholds import DEFAULT_FALSE_ALARM, thresholds
from keras_cadmm.weights import FrozenWeights

METHODS = ("nomp", "iaa", "music", "fft", "admm", "ista")
_SPECTRA_AT_ONCE = 256


class Estimator:
    """Finds the targets in y = sum_k c_k a(theta_k) + noise, one snapshot `[M]` at a time.

    Make one with `load`, `for_array` or `from_network`. Threads may share it, and it pickles.

    Attributes:
        name: The model or method in use.
        array: The geometry.
        grid_size: N, the length of a spectrum; on a planar array its shape, (Nx, Nz).
        max_targets: The most targets reported for a snapshot.
        backend: "kernel", "tensorflow", or "numpy" for a classical method.
    """

    def __init__(
        self, model: InferenceModel, name: str, backend: str = "auto", threads: int | None = None
    ) -> None:
        self._model, self._choice = model, (backend, threads)
        self._channels, self._shape = model.array.size, shape_of(model.grid_size)
        self.name, self.array = name, model.array
        self.grid_size, self.max_targets = model.grid_size, model.array.max_targets
        self.backend, self._backend = open_backend(model, backend, threads)
        self._fit_backend = self._backend
        if model.start is not None:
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
        """Open a trained model.

        Args:
            model: A shipped name, a model folder (its newest version), one version inside it, or
                a `.keras` file.
            backend: "kernel", "tensorflow", or "auto" for the kernel wherever it applies.
            threads: By default, all cores.
            array: The model's positions at another spacing, or shifted, or in another order.
            calibration: `[M]` complex gains of the channels. The data are divided by them.
            conjugate: The data have the opposite sign convention.
        """
        adapted = read_model(model).model.adapted(array, calibration, conjugate)
        return cls(adapted, os.fspath(model), backend, threads)

    @classmethod
    def for_array(
        cls,
        array: Array,
        backend: str = "auto",
        threads: int | None = None,
        *,
        method: str | None = None,
        calibration: ArrayLike | None = None,
        conjugate: bool = False,
    ) -> Estimator:
        """The shipped model for this geometry, or else untrained ADMM weights. `name` says which.

        That model gives `spectrum`. `estimate` starts from whatever makes it fastest: a small
        shipped network where there is one, and on a planar array from nothing.

        `method` asks for a classical one instead: "nomp", "iaa", "music", "fft", "admm" or "ista".
        A planar array has "nomp" and "fft".
        """
        array = check_array(array)
        if method is None:
            name, model = default_model(array)
        else:
            name = check_choice("method", method, METHODS)
            model = classical_model(array, name)
        return cls(model.adapted(None, calibration, conjugate), name, backend, threads)

    @classmethod
    def from_network(
        cls,
        network: Any,
        backend: str = "auto",
        threads: int | None = None,
        *,
        calibration: ArrayLike | None = None,
        conjugate: bool = False,
    ) -> Estimator:
        """Run a `networks.UnfoldedNetwork`, with a copy of the weights that it has now."""
        if not hasattr(network, "freeze"):
            raise InputError(f"network: expected an UnfoldedNetwork, got {type(network).__name__}")
        model = InferenceModel(network.array, network.freeze())
        return cls(model.adapted(None, calibration, conjugate), network.kind, backend, threads)

    def spectrum(self, y: ArrayLike) -> np.ndarray:
        """The network's output `[..., N]` for snapshots `[..., M]`, complex64, in y's units.

        Bin n is f = -1/2 + n / N. A snapshot with NaN or Inf gives zeros.
        """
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
    ) -> Targets:
        """The targets of snapshots, complex `[..., M]` or real `[..., M, 2]`, off the grid.

        A row with NaN, Inf or a masked sample is invalid.

        Args:
            false_alarm: The false targets to expect in a snapshot of noise.
            count: The number of targets, if it is known: one number, or one a snapshot.
            noise_variance: A channel's noise variance after calibration, likewise.
            min_count: The fewest targets, likewise: 1 where each row is a detected cell.
            array_error: The share of a lone echo's power that the array's own errors leave
                unexplained, likewise. By default that of a model's built-in calibration, or 0.
            effort: How widely to search where the first fit is poor, from 0 (not at all) to 32.
                The worst-case time grows in proportion.
        """
        return self._estimate(
            y, None, false_alarm, count, noise_variance, min_count, array_error, effort
        )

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
    ) -> Targets:
        y = self._checked(y)
        total = y.size // self._channels
        if array_error is None:
            array_error = self._model.array_error or None
        request = Request(
            thresholds(self.array, false_alarm),
            per_row("count", count, y, np.int32, 0, self.max_targets),
            per_row("noise_variance", noise_variance, y, np.float32, *NOISE_LIMITS),
            per_row("min_count", min_count, y, np.int32, 0, self.max_targets),
            per_row("array_error", array_error, y, np.float32, 0, LARGEST_ARRAY_ERROR),
            repeated(check_integer("effort", effort, 0, MAX_EFFORT), total, np.int32),
        )
        if count is not None and min_count is not None and np.less(count, min_count).any():
            raise InputError(f"count: expected at least min_count, {min_count}, got {count}")
        out = empty_targets(total, self.max_targets, self.array.axes)
        # The fit starts from the spectrum at unit power, which is `spectrum`'s own only if the
        # network scales its input.
        weights = self._model.weights
        is_own = weights.normalize if weights else self.backend == "numpy"
        is_shared = take_spectra and is_own and self._model.start is None
        for rows, block in self._blocks(y, _SPECTRA_AT_ONCE if take_spectra else None):
            spectra = np.empty((len(block), *self._shape), np.complex64) if is_shared else None
            parts = (request, out) if len(block) == total else (request.take(rows), out[rows])
            self._fit_backend.estimate(block, *parts, spectra)
            if take_spectra and weights and not is_shared:
                self._backend.spectrum(block, spectra := np.empty((len(block), *self._shape), "F"))
            if take_spectra:
                take_spectra(self.spectrum(block) if spectra is None else spectra)
        return out if y.ndim == 2 else reshaped(out, y.shape[:-1])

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


def from_weights(weights: FrozenWeights, backend: str = "auto") -> Estimator:
    return Estimator(InferenceModel(weights.array, weights), weights.kind, backend)


def model_of(estimator: Estimator) -> InferenceModel:
    return estimator._model


def threads_of(estimator: Estimator) -> int | None:
    return estimator._choice[1]


def with_method(estimator: Estimator, method: str, grid_size: GridSize) -> Estimator:
    """A classical method with the same geometry, calibration, sign and threads."""
    model = replace(estimator._model, weights=None, grid=grid_size, method=method, start=None)
    return Estimator(model, method, threads=threads_of(estimator))
