"""Both angles on TI's layouts, against the time of a linear array and of a 2-D FFT."""

from functools import partial

import numpy as np
import scipy.fft

from keras_cadmm._cores import usable_cores
from keras_cadmm.evaluation.metrics import score_targets
from keras_cadmm.evaluation.scenes import TEST_SEED, simulate
from keras_cadmm.geometry.planar import PLANAR_ARRAYS, PlanarArray
from keras_cadmm.inference.estimator import Estimator
from keras_cadmm.inference.targets import angles_of
from keras_cadmm.studies.benchmark.timing import (
    Setup,
    Table,
    Work,
    median_and_spread,
    time_in_turns,
)
from keras_cadmm.studies.report import FALSE_ALARM

_SNR_DB = 15
_PADDED, _BLOCK = (512, 64), 16


def planar(setup: Setup) -> Table:
    """On all cores. The cascade's scenes hold one to four targets."""
    works: dict[str, Work] = {}
    scores = {}
    for name in PLANAR_ARRAYS:
        array, targets = PlanarArray.named(name), (1, 4) if name == "cascade" else None
        scenes = simulate(array, setup.batch, _SNR_DB, TEST_SEED, targets=targets)
        estimator = Estimator.for_array(array)
        works[name] = partial(estimator.estimate, scenes.snapshots, FALSE_ALARM)
        azimuth, elevation = angles_of(found := estimator.estimate(scenes.snapshots, FALSE_ALARM))
        score = score_targets(azimuth, found.amplitude, scenes, array, elevation)
        scores[name] = [
            f"{x:.3f}" for x in (np.nanmean(score.detection_rate), score.false_targets.mean())
        ]
        if name == "cascade":
            works[f"{name}, SciPy's FFT"] = partial(_beamform, array, scenes.snapshots)
    linear = setup.scenes(_SNR_DB).snapshots
    works["the linear model"] = partial(setup.estimator().estimate, linear, FALSE_ALARM)
    rows = [
        [label, median_and_spread(times / setup.batch), *scores.get(label, ["", ""])]
        for label, times in time_in_turns(works, setup.rounds).items()
    ]
    return Table(f"Planar arrays at {_SNR_DB} dB", ["", "us", "detection", "false"], rows)


def _beamform(array: PlanarArray, y: np.ndarray) -> None:
    """The zero-padded transform alone, with no search for peaks, in blocks that stay in cache."""
    x, z = (array.lattice - array.lattice.min(0)).T
    for first in range(0, len(y), _BLOCK):
        block = y[first : first + _BLOCK]
        aperture = np.zeros((len(block), *array.spans), np.complex64)
        aperture[:, x, z] = block
        scipy.fft.fft2(aperture, _PADDED, workers=usable_cores())
