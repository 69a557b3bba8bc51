"""Snapshots that each lack other channels: how well they are resolved, and how fast."""

import functools

import numpy as np

from keras_cadmm.evaluation.scenes import TEST_SEED, simulate
from keras_cadmm.geometry.array import LinearArray
from keras_cadmm.inference.estimator import Estimator
from keras_cadmm.studies.benchmark.timing import Setup, Table, time_in_turns

# The test of Zheng et al., arXiv:2405.02788.
_ELEMENTS = 10
_MISSING_SHARE = 0.3
_NOISE_STD = 0.01  # 40 dB below each target
_APART_DEG = (2, 4, 6, 10, 20)
_VIEW_DEG = 30
_WITHIN_DEG = 2

_TIMED_ARRAYS = ("ula8", "ula12", "ula16", "ula30")
_TIMED_SNRS_DB = (5, 15, 25)


def missing(setup: Setup) -> list[Table]:
    """The published test, and the time."""
    rng = np.random.default_rng(TEST_SEED)
    return [_pairs(setup, rng), _times(setup, rng)]


def _random_mask(rng: np.random.Generator, rows: int, channels: int) -> np.ndarray:
    return rng.random((rows, channels)).argsort(1) < round(_MISSING_SHARE * channels)


def _pairs(setup: Setup, rng: np.random.Generator) -> Table:
    array = LinearArray(range(_ELEMENTS))
    estimator, count = Estimator.for_array(array, method="nomp"), setup.batch
    rows = [["the zeros taken as samples"], ["with missing="]]
    for apart in _APART_DEG:
        first = rng.uniform(-_VIEW_DEG, _VIEW_DEG - apart, (count, 1))
        truth = first + np.array([0, apart])
        y = (np.exp(2j * np.pi * rng.random((count, 2, 1))) * array.response(truth)).sum(1)
        y += _NOISE_STD * rng.standard_normal((*y.shape, 2)) @ np.array([1, 1j]) / np.sqrt(2)
        mask = _random_mask(rng, count, _ELEMENTS)
        y[mask] = 0
        for row, given in zip(rows, (None, mask), strict=True):
            found = estimator.estimate(y, missing=given)
            is_near = np.abs(np.sort(found.angle_deg[:, :2]) - truth) <= _WITHIN_DEG
            row.append(f"{np.mean((found.count == 2) & is_near.all(1)):.3f}")
    header = ["degrees apart", *map(str, _APART_DEG)]
    return Table("Exactly both targets found, with 3 of 10 channels missing", header, rows)


def _times(setup: Setup, rng: np.random.Generator) -> Table:
    rows = []
    for name in _TIMED_ARRAYS:
        array = LinearArray.named(name)
        estimator, row = Estimator.for_array(array, threads=1), [name]
        for snr_db in _TIMED_SNRS_DB:
            y = simulate(array, setup.batch, snr_db, TEST_SEED).snapshots
            usual = functools.partial(estimator.estimate, y)
            masked = functools.partial(usual, missing=_random_mask(rng, *y.shape))
            times = time_in_turns({"usual": usual, "masked": masked}, setup.rounds, rest_s=0)
            row.append(f"{np.median(times['masked']) / np.median(times['usual']):.1f}")
        rows.append(row)
    header = ["array", *(f"{snr_db} dB" for snr_db in _TIMED_SNRS_DB)]
    return Table("Time with 30% of each snapshot missing, over the usual time", header, rows)
