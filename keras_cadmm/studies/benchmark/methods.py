"""The kernel beside TensorFlow and the classical methods."""

import importlib.util
import logging
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from keras_cadmm.evaluation.metrics import score_spectra, score_targets
from keras_cadmm.evaluation.scenes import Scenes
from keras_cadmm.geometry.array import Array, LinearArray
from keras_cadmm.inference.estimator import Estimator
from keras_cadmm.networks import UnfoldedNetwork
from keras_cadmm.studies.benchmark import rivals
from keras_cadmm.studies.benchmark.timing import Setup, Table, median_and_spread, time_in_turns
from keras_cadmm.studies.report import FALSE_ALARM
from keras_cadmm.weights import PAPER_KINDS, FrozenWeights

_REFERENCE = "spectrum: XLA at its best"
_SLOW_SHARE = 8  # methods that take a millisecond a snapshot get this share of the scenes

logger = logging.getLogger(__name__)


class _Entry(NamedTuple):
    scenes: Scenes
    run: Callable[[np.ndarray], Any]
    finish: Callable[[Any], Any] = lambda result: result


def compare(setup: Setup) -> Table:
    """Time and accuracy at 15 dB: paper scoring for a spectrum, strict scoring for targets."""
    entries = _entries(setup)
    works = {name: partial(e.run, e.scenes.snapshots) for name, e in entries.items()}
    times = time_in_turns(works, setup.rounds)
    times = {name: times[name] / len(entry.scenes.snapshots) for name, entry in entries.items()}
    singles = {name: partial(e.run, e.scenes.snapshots[:1]) for name, e in entries.items()}
    single = time_in_turns(singles, setup.rounds, calls=20)
    rows = [
        [
            name,
            str(len(entry.scenes.snapshots)),
            median_and_spread(times[name]),
            f"{np.median(times[_REFERENCE]) / np.median(times[name]):.2f}",
            median_and_spread(single[name]),
            f"{np.median(single[_REFERENCE]) / np.median(single[name]):.2f}",
            *_accuracy(entry.finish(works[name]()), entry.scenes, setup.model.array),
        ]
        for name, entry in entries.items()
    ]
    header = ["", "batch", "us a snapshot", "x XLA", "us for one", "x XLA", "detection", "false"]
    return Table("Methods at 15 dB: medians (quartiles)", header, rows)


def networks(setup: Setup) -> Table:
    """The paper's table of parameters and operations, with each network's time under XLA."""
    array, size, y = setup.model.array, setup.model.grid_size, setup.scenes().snapshots
    built = {kind: UnfoldedNetwork(kind, array, size, beta=0.01) for kind in PAPER_KINDS}
    works = {k: partial(rivals.keras_network(n.freeze(), xla=True), y) for k, n in built.items()}
    times = time_in_turns(works, setup.rounds)
    rows = [
        [
            kind,
            f"{network.count_paper_parameters():,}",
            f"{network.count_paper_operations():,}",
            median_and_spread(times[kind] / len(y)),
        ]
        for kind, network in built.items()
    ]
    header = ["", "parameters", "complex operations", "us a snapshot"]
    return Table("The seven networks, 30 layers, under XLA", header, rows)


def _entries(setup: Setup) -> dict[str, _Entry]:
    array, weights = setup.model.array, setup.model.weights
    assert isinstance(weights, FrozenWeights)
    scenes, kernel = setup.scenes(), setup.estimator()
    few = scenes[: max(setup.batch // _SLOW_SHARE, 1)]
    served = rivals.Served(setup.model, FALSE_ALARM)

    def targets(estimator: Estimator, on: Scenes, **options: Any) -> _Entry:
        run = partial(estimator.estimate, false_alarm=FALSE_ALARM, **options)
        return _Entry(on, run, lambda found: (found.angle_deg, found.amplitude))

    def classical(method: str) -> Estimator:
        return Estimator.for_array(array, method=method)

    entries = {
        "spectrum: kernel": _Entry(scenes, kernel.spectrum),
        **{
            f"spectrum: {name} in the kernel": _Entry(scenes, Estimator.load(name).spectrum)
            for name in ["radmm7-sla30"]
            if name.endswith(array.name)
        },
        _REFERENCE: _Entry(scenes, rivals.best_xla(weights)),
        "spectrum: Keras under XLA": _Entry(scenes, rivals.keras_network(weights, xla=True)),
        "spectrum: Keras as a graph": _Entry(scenes, rivals.keras_network(weights, xla=False)),
        "spectrum: SavedModel": _Entry(scenes, served.spectrum),
        "spectrum: ADMM-Net under XLA": _Entry(
            scenes, rivals.keras_network(rivals.as_admm_net(weights), xla=True)
        ),
        "spectrum: FFT beamformer": _Entry(scenes, classical("fft").spectrum),
        "targets: the default, in the kernel": targets(Estimator.for_array(array), scenes),
        "targets: kernel": targets(kernel, scenes),
        "targets: NOMP at effort 0, in the kernel": targets(classical("nomp"), scenes, effort=0),
        "targets: SavedModel": _Entry(few, served.targets),
        "targets: IAA": targets(classical("iaa"), few),
        "targets: FFT beamformer": targets(classical("fft"), scenes),
    }
    if importlib.util.find_spec("doa_py") is None:
        logger.warning('doa_py is left out. To time it: pip install ".[benchmark]"')
        return entries
    doa_py = rivals.DoaPy(LinearArray(array.positions, array.spacing), setup.model.grid_size)
    counts = np.isfinite(few.frequency).sum(-1)
    finish = partial(doa_py.with_amplitudes, few.snapshots)
    entries["targets: doa_py OMP"] = _Entry(few, lambda y: doa_py.omp(y, counts[: len(y)]), finish)
    if array.name.startswith("ula"):
        music = _Entry(few, lambda y: doa_py.music(y, counts[: len(y)]), finish)
        entries["targets: doa_py smoothed MUSIC"] = music
    else:
        logger.warning("Smoothed MUSIC is left out: it needs a uniform array.")
    return entries


def _accuracy(result: Any, scenes: Scenes, array: Array) -> list[str]:
    if isinstance(result, np.ndarray):
        paper = score_spectra(result, scenes, array)
        return [f"{paper.detection_rate.mean():.3f}", f"{paper.false_peaks.mean():.3f}"]
    strict = score_targets(result[0], result[1], scenes, array)
    return [f"{strict.detection_rate.mean():.3f}", f"{strict.false_targets.mean():.3f}"]
