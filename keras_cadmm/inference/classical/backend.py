"""The classical spectral methods as a back end of `Estimator`.

Their targets are their spectra's interpolated peaks, with least-squares amplitudes. The same test
as the estimator's own chooses how many to keep, so `false_alarm` means the same for every method.
"""

import numpy as np
import scipy.fft

from keras_cadmm._blas import BlasLimit
from keras_cadmm.errors import check_choice
from keras_cadmm.evaluation.bound import cramer_rao_bound
from keras_cadmm.evaluation.metrics import peak_mask
from keras_cadmm.evaluation.scenes import most_targets
from keras_cadmm.geometry.array import LinearArray, wrap
from keras_cadmm.inference.classical import beamformers, lasso
from keras_cadmm.inference.fit_constants import noise_samples
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.inference.request import Request
from keras_cadmm.inference.targets import Targets, fill

# Each method's best on simulated scenes of unit power. Tau and rho are per channel.
ITERATIONS = 30
ISTA_TAU = 0.1
ADMM_TAU = 0.03
ADMM_RHO = 0.1
MUSIC_SUBARRAY = 2 / 3
# The share of the energy that the peaks' misplacement leaves, which must not pass for targets.
MISMATCH = 0.002


class ClassicalBackend:
    """Runs complex64 rows `[B, M]` at unit power."""

    def __init__(self, model: InferenceModel, threads: int | None) -> None:
        if not isinstance(model.array, LinearArray):
            check_choice("method for a planar array", str(model.method), ("fft", "nomp"))
        elif model.method == "music":
            beamformers.check_uniform(model.array)
        self._model, self._method, self._threads = model, model.method, threads or 1
        self._blas_limit = BlasLimit(threads)
        self.block_rows = max(2**19 // max(model.array.size**2, model.bins), 1)

    def spectrum(self, y: np.ndarray, out: np.ndarray) -> None:
        y, rms, _ = self._prepare(y)
        with scipy.fft.set_workers(self._threads), self._blas_limit:
            out[...] = (self._spectrum(y, None).T * rms).T

    def estimate(
        self, y: np.ndarray, request: Request, out: Targets, spectra: np.ndarray | None = None
    ) -> None:
        array, thresholds, count = self._model.array, request.thresholds, request.known_count
        y, rms, valid = self._prepare(y)
        with scipy.fft.set_workers(self._threads), self._blas_limit:
            spectrum = self._spectrum(y, count)
            if spectra is not None:
                is_same = count is None or self._method != "music"
                spectra[...] = ((spectrum if is_same else self._spectrum(y, None)).T * rms).T
        frequency, found = self._peaks(np.abs(spectrum))
        steering = array.steering(frequency).swapaxes(1, 2)

        # One QR factorisation gives the residuals of the first 0, 1, 2, ... peaks.
        q, r = np.linalg.qr(steering)
        coordinates = (q.conj() * y[..., None]).sum(1)
        explained = np.cumsum(np.abs(coordinates) ** 2, -1) / array.size
        residuals = np.maximum(1 - np.pad(explained, [(0, 0), (1, 0)]), 0)
        numbers = np.arange(array.max_targets + 1)
        noise_variance = request.known_noise
        if request.array_error is not None and request.array_error.any():
            error = request.array_error * rms**2 * array.size / noise_samples(array, 1)
            noise_variance = error if noise_variance is None else noise_variance + error
        if count is not None:
            cost = np.abs(numbers - count[:, None])
        elif noise_variance is None:
            cost = np.log(residuals + MISMATCH) + np.cumsum([0, *thresholds[1:]])
        else:
            noise = noise_variance / np.maximum(rms**2, 1e-100) + MISMATCH
            cost = array.size * residuals / noise[:, None] + thresholds[0] * numbers
        fewest = 0 if request.min_count is None else np.minimum(request.min_count, found)[:, None]
        kept = np.where((fewest <= numbers) & (numbers <= found[:, None]), cost, np.inf).argmin(-1)

        used = numbers[1:] <= kept[:, None]
        r = np.where(used[:, None, :], r, np.eye(array.max_targets))
        amplitude = np.linalg.solve(r, (used * coordinates)[..., None])[..., 0] * rms[:, None]
        order = np.argsort(-np.abs(amplitude), -1, kind="stable")
        amplitude = np.take_along_axis(amplitude, order, -1)
        angles = {
            name: np.take_along_axis(np.where(used, values, np.nan), order, -1)
            for name, values in array.directions(frequency).items()
        }
        residual = residuals[np.arange(len(y)), kept] * (rms > 0)
        noise = residual * rms**2 * array.size / noise_samples(array, kept)
        variance = noise if noise_variance is None else noise_variance
        bound = cramer_rao_bound(
            array, angles["angle_deg"], amplitude, variance, angles.get("elevation_deg")
        )
        deviation = array.vectors(np.minimum(np.sqrt(bound), 90))
        fill(
            out,
            **angles,
            amplitude=amplitude,
            count=kept,
            valid=valid,
            **{k.replace("_deg", "_std_deg"): deviation[..., i] for i, k in enumerate(angles)},
            noise_variance=np.minimum(noise, np.finfo(np.float32).max),
            unexplained=residual,
            saturated=(kept == array.max_targets) & (kept > 1) & (count is None),
        )

    def _prepare(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        valid = np.isfinite(y).all(-1)
        y = np.where(valid[:, None], y, 0).astype(complex)
        if self._model.correction is not None:
            y *= self._model.correction
        rms = np.sqrt(np.mean(np.abs(y) ** 2, -1))
        y = (y / np.where(rms > 0, rms, 1)[:, None]).astype(np.complex64)
        return y.conj() if self._model.conjugate else y, rms, valid

    def _spectrum(self, y: np.ndarray, count: np.ndarray | None) -> np.ndarray:
        array, size = self._model.array, self._model.grid_size
        if self._method == "fft" or not isinstance(array, LinearArray):
            return beamformers.beamformer(y, array, size)
        if self._method == "ista":
            return lasso.ista(y, array, size, ISTA_TAU * array.size, ITERATIONS)
        if self._method == "admm":
            tau, rho = ADMM_TAU * array.size, ADMM_RHO * array.size
            return lasso.admm(y, array, size, tau, rho, ITERATIONS).z
        if self._method == "iaa":
            return beamformers.iaa(y, array, size)
        beam = beamformers.beamformer(y, array, size)
        sources = most_targets(array) if count is None else count
        subarray = max(round(MUSIC_SUBARRAY * array.distinct), 2)
        return beamformers.music(y, array, size, sources, subarray) * np.abs(beam).max(-1)[:, None]

    def _peaks(self, magnitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies of the highest K peaks that have a direction, and their number."""
        array, shape, count = self._model.array, magnitude.shape[1:], len(magnitude)
        height, offsets, bends = magnitude, [], []
        for axis in range(1, array.axes + 1):
            left, right = np.roll(magnitude, 1, axis), np.roll(magnitude, -1, axis)
            if self._method == "admm":  # a sparse spectrum splits a target between its bins
                height = left + magnitude + right
                offsets.append((right - left) / np.maximum(height, 1e-30))
            else:
                bends.append(np.maximum(2 * magnitude - left - right, 1e-12))
                offsets.append(0.5 * (right - left) / bends[-1])
        if array.axes == 2:  # the paraboloid may lie askew
            slope = np.roll(magnitude, -1, 1) - np.roll(magnitude, 1, 1)
            twist = (np.roll(slope, -1, 2) - np.roll(slope, 1, 2)) / 4
            (x, z), (by_z, by_x) = offsets, (twist / bend for bend in bends)
            offsets = [o / np.maximum(1 - by_z * by_x, 0.1) for o in (x + by_z * z, z + by_x * x)]
        index = np.moveaxis(np.indices(shape), 0, -1)
        vectors = wrap((index + np.stack(offsets, -1).clip(-1, 1)) / shape - 0.5)
        turns = vectors * array.basis.diagonal()
        visible = ((turns >= -0.5) & (turns < 0.5)).all(-1)
        visible &= np.square(vectors / np.ravel(array.spacing)).sum(-1) <= 1
        height = (height * (peak_mask(magnitude, array.axes) & visible)).reshape(count, -1)
        bins = np.argsort(-height, -1)[:, : array.max_targets]
        found = np.count_nonzero(np.take_along_axis(height, bins, -1), -1)
        chosen = np.take_along_axis(vectors.reshape(count, -1, array.axes), bins[..., None], 1)
        return array.from_vectors(chosen), found
