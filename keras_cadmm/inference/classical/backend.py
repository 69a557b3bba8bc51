"""The classical spectral methods as a back end of `Estimator`.

Their targets are their spectra's interpolated peaks, with least-squares amplitudes. The same test
as the estimator's own chooses how many to keep, so `false_alarm` means the same for every method.
"""

import numpy as np
import scipy.fft

from keras_cadmm.evaluation.bound import cramer_rao_bound
from keras_cadmm.evaluation.metrics import peak_mask
from keras_cadmm.evaluation.scenes import most_targets
from keras_cadmm.geometry.array import wrap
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
        if model.method == "music":
            beamformers.check_uniform(model.array)
        self._model, self._method, self._threads = model, model.method, threads or 1
        self.block_rows = max(2**19 // max(model.array.size**2, model.grid_size), 1)

    def spectrum(self, y: np.ndarray, out: np.ndarray) -> None:
        y, rms, _ = self._prepare(y)
        with scipy.fft.set_workers(self._threads):
            out[...] = self._spectrum(y, None) * rms[:, None]

    def estimate(self, y: np.ndarray, request: Request, out: Targets) -> None:
        array, thresholds, count = self._model.array, request.thresholds, request.known_count
        y, rms, valid = self._prepare(y)
        with scipy.fft.set_workers(self._threads):
            frequency, found = self._peaks(np.abs(self._spectrum(y, count)))
        steering = array.steering(frequency).swapaxes(1, 2)

        # One QR factorisation gives the residuals of the first 0, 1, 2, ... peaks.
        q, r = np.linalg.qr(steering)
        coordinates = (q.conj() * y[..., None]).sum(1)
        explained = np.cumsum(np.abs(coordinates) ** 2, -1) / array.size
        residuals = np.maximum(1 - np.pad(explained, [(0, 0), (1, 0)]), 0)
        numbers = np.arange(array.max_targets + 1)
        noise_variance = request.known_noise
        if request.array_error is not None and request.array_error.any():
            error = request.array_error * rms**2 * array.size / noise_samples(array.size, 1)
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
        angle_deg = array.angle_deg(
            np.take_along_axis(np.where(used, frequency, np.nan), order, -1)
        )
        residual = residuals[np.arange(len(y)), kept] * (rms > 0)
        noise = residual * rms**2 * array.size / noise_samples(array.size, kept)
        variance = cramer_rao_bound(
            array, angle_deg, amplitude, noise if noise_variance is None else noise_variance
        )
        fill(
            out,
            angle_deg=angle_deg,
            amplitude=amplitude,
            count=kept,
            valid=valid,
            angle_std_deg=np.minimum(np.sqrt(variance), 90),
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
        if self._method == "ista":
            return lasso.ista(y, array, size, ISTA_TAU * array.size, ITERATIONS)
        if self._method == "admm":
            tau, rho = ADMM_TAU * array.size, ADMM_RHO * array.size
            return lasso.admm(y, array, size, tau, rho, ITERATIONS).z
        if self._method == "iaa":
            return beamformers.iaa(y, array, size)
        beam = beamformers.beamformer(y, array, size)
        if self._method == "fft":
            return beam
        sources = most_targets(array) if count is None else count
        subarray = max(round(MUSIC_SUBARRAY * array.distinct), 2)
        return beamformers.music(y, array, size, sources, subarray) * np.abs(beam).max(-1)[:, None]

    def _peaks(self, magnitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies `[B, K]` of the highest peaks that have an angle, and their number."""
        array, size = self._model.array, magnitude.shape[-1]
        left, right = np.roll(magnitude, 1, -1), np.roll(magnitude, -1, -1)
        if self._method == "admm":  # a sparse spectrum splits a target between neighbouring bins
            height = left + magnitude + right
            offset = (right - left) / np.maximum(height, 1e-30)
        else:
            height = magnitude
            offset = 0.5 * (right - left) / np.maximum(2 * magnitude - left - right, 1e-30)
        frequency = wrap((np.arange(size) + offset.clip(-1, 1)) / size - 0.5)
        edge = array.visible_band / 2
        height = height * (peak_mask(magnitude) & (frequency >= -edge) & (frequency < edge))
        bins = np.argsort(-height, -1)[:, : array.max_targets]
        found = np.count_nonzero(np.take_along_axis(height, bins, -1), -1)
        return np.take_along_axis(frequency, bins, -1), found
