"""The same fit from each start: the default one, the spectrum's own network, and nothing."""

from functools import partial

import numpy as np

from keras_cadmm.evaluation.metrics import score_targets
from keras_cadmm.evaluation.scenes import TEST_SEED, simulate
from keras_cadmm.geometry.array import Array
from keras_cadmm.geometry.planar import PLANAR_ARRAYS, named_array
from keras_cadmm.inference.estimator import Estimator
from keras_cadmm.inference.targets import angles_of
from keras_cadmm.studies.benchmark.timing import Setup, Table, time_in_turns
from keras_cadmm.studies.report import FALSE_ALARM

_SNRS_DB, _PLANAR_SNR_DB = (0, 5, 15, 25), 15


def start(setup: Setup) -> Table:
    """On one thread. On these scenes NOMP finds as much at effort 0, so that is its setting."""
    own = setup.model.array
    arrays = dict.fromkeys([own, *map(named_array, ("ula30", "ula8"))])
    cases = [(array, snr_db) for array in arrays for snr_db in _SNRS_DB]
    cases += [(named_array(name), _PLANAR_SNR_DB) for name in PLANAR_ARRAYS]
    header = ["detection, false targets, us", "default", "the spectrum's network", "NOMP, effort 0"]
    return Table("The fit from each start", header, [_row(setup, *case) for case in cases])


def _row(setup: Setup, array: Array, snr_db: float) -> list[str]:
    targets = (1, 4) if array.name == "cascade" else None
    scenes = simulate(array, setup.batch, snr_db, TEST_SEED, targets=targets)
    default, nomp = (Estimator.for_array(array, threads=1, method=m) for m in (None, "nomp"))
    is_own = array == setup.model.array
    deep = setup.estimator(1) if is_own else Estimator.load(default.name, threads=1)
    works = {
        "default": partial(default.estimate, scenes.snapshots, FALSE_ALARM),
        "deep": partial(deep.estimate, scenes.snapshots, FALSE_ALARM),
        "nomp": partial(nomp.estimate, scenes.snapshots, FALSE_ALARM, effort=0),
    }
    row = [f"{array.name}, {snr_db} dB"]
    for name, times in time_in_turns(works, setup.rounds, rest_s=0).items():
        azimuth, *elevation = angles_of(found := works[name]())
        scores = score_targets(azimuth, found.amplitude, scenes, array, *elevation)
        rates = np.nanmean(scores.detection_rate), scores.false_targets.mean()
        row.append(f"{rates[0]:.3f}, {rates[1]:.3f}, {np.median(times) / setup.batch:.1f}")
    return row
