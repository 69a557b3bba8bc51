"""What each rule of the fit is worth: `python -m tests.ablation` prints the table of docs/fit.md.

It builds the kernel with the constants as variables, and takes out one rule at a time.
"""

import ctypes
import logging
import os
import re
import shutil
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from keras_cadmm import Estimator, LinearArray, PlanarArray
from keras_cadmm.evaluation import score_targets, simulate
from keras_cadmm.evaluation.metrics import exact_scenes
from keras_cadmm.evaluation.scenes import simulate_crowded
from keras_cadmm.inference.kernel import build
from tests.boards import PAIRS, Board, all_found, beam_peak
from tests.inference import test_planar
from tests.support import noise, plane_waves

SEED = 24
# The value of each constant that takes its rule out.
WITHOUT = {
    "AMPLITUDE_PRIOR_VARIANCE": 1e9,
    "SMALLEST_PIVOT": 1e-12,
    "UNRESOLVED_BEAMWIDTHS": 100,
    "NEGLIGIBLE_NATS": 0,
    "MAX_ITERATIONS": 3,
    "HOPED_GAINS": 1e9,
    "WEAKEST_START_AMPLITUDE": 0,
    "SMALLEST_REACH_SHARE": 1,
    "PROMISING_SHARE": 1,
    "LOOK_AHEAD_TARGETS": 1,
    "CLEAR_THRESHOLDS": 1,
    "ABANDON_MARGIN_NATS": 1e3,
    "SPLIT_TARGET_NATS": 0,
    "ASSUMED_TARGETS": 0,
    "HOPELESS_START_LAG": 1e3,
    "EXPLAINED_DEVIATIONS": 0,
    "QUIET_NOISE_SHARE": 0,
    "FOLLOW_UP_SHARE": 1,
    "TWIN_CORRELATION": 2,
    "ERROR_SAMPLES": 1e3,
    "HIDDEN_NOISE_NATS": 1e3,
    "MAGNITUDE_SHARE": 0.5,
    "NOISELIKE_ERROR": 1e-3,
    "POLISH_ROUNDS": 0,
    "INDEPENDENT_CHANNELS": 1e3,
    "CLOSE_PAIR_NATS_A_CHANNEL": 0,
    "BENT_ERRORS": 0,
    "BENT_BEAMWIDTHS": 1,
    "EXCESS_DEVIATIONS": 0,
    "ENDFIRE_DEVIATIONS": 0,
}


def tunable_kernel(folder, unit="portable"):
    shutil.copytree(build.SOURCES, sources := folder / "kernel")
    constants = sources / unit / "constants.inc"

    def variable(match):
        name, value, kind = match[1], match[2], "float" if match[3] else "int"
        declaration = f'__attribute__((weak, visibility("default"))) float own_{name} = {value};'
        return f"{declaration}\n#define {name} (({kind})own_{name})"

    constants.write_text(re.sub(r"#define (\w+) ([\d.e-]+)(f?)", variable, constants.read_text()))
    build.SOURCES = sources
    build.compile_library(path := folder / build.library_name())
    os.environ["KERAS_CADMM_LIBRARY"] = str(path)
    return ctypes.CDLL(str(path))


def case(array, y, score, method=None, **options):
    """A call to time, and what turns its result into a share of successes."""
    estimator = Estimator.for_array(array, threads=1, method=method)
    return partial(estimator.estimate, y.astype(np.complex64), **options), score


def usual(name, snr_db):
    array = LinearArray.named(name)
    scenes = simulate(array, 3000, snr_db, SEED)

    def score(found):
        scores = score_targets(found.angle_deg, found.amplitude, scenes, array)
        return scores.detection_rate.mean() - scores.false_targets.mean()

    return case(array, scenes.snapshots, score, false_alarm=0.05)


def crowded(name, targets, is_known, method=None, **options):
    array = LinearArray.named(name)
    scenes = simulate_crowded(array, 9000 // targets, targets, SEED)
    options |= {"false_alarm": 0.05, "noise_variance": scenes.noise_variance if is_known else None}
    score = lambda found: exact_scenes(found.angle_deg, scenes, array).mean()  # noqa: E731
    return case(array, scenes.snapshots, score, method, **options)


def has(count):
    return lambda found: (found.count == count).mean()


def cases():
    rng, ula8, ula86 = np.random.default_rng(SEED), *map(LinearArray.named, ("ula8", "ula86"))
    found = {f"{a} at {s} dB": usual(a, s) for a in ("sla30", "ula8") for s in (0, 5, 15)}
    found |= {f"{a} without noise": usual(a, np.inf) for a in ("ula30", "ula8")}
    for name, targets in (("mra8", 3), ("mimo16", 6), ("ula16", 6), ("sla30", 12)):
        found[f"{targets} on {name}"] = crowded(name, targets, False)
        found[f"{targets} on {name}, noise known"] = crowded(name, targets, True)
    found["6 on mimo16, NOMP at effort 4"] = crowded("mimo16", 6, False, "nomp", effort=4)

    cascade, xwr1843 = map(PlanarArray.named, ("cascade", "xwr1843"))
    y, truth, _ = test_planar.scenes(cascade, 8, 300, seed=SEED)
    found["8 on cascade"] = case(
        cascade, y, lambda f: test_planar.matched(cascade, f, truth).mean()
    )
    y = test_planar.waves(xwr1843, 20, 30) + 0.056 * noise(rng, 20_000, 12)
    found["1 on xwr1843"] = case(xwr1843, y, lambda f: 1 - f.angle_deg[:, 0].std(), false_alarm=0.3)

    boards = [Board(SEED * 1000 + index) for index in range(100)]
    error = np.repeat([beam_peak(board.lone(50)[0])[1].mean() for board in boards], 30)
    for label, pair in (("weak pair", PAIRS[2]), ("close pair", PAIRS[4])):
        drawn = [(board, *board.pairs(30, *pair)) for board in boards]
        seen = np.concatenate([beam_peak(board.echo(angles))[0] for board, _, angles in drawn])
        score = partial(lambda seen, f: all_found(f.angle_deg, seen).mean(), seen)
        y = np.concatenate([y for _, y, _ in drawn])
        found[f"{label} on a board"] = case(ula8, y, score, array_error=error)
    y = np.concatenate([board.lone(30)[0] for board in boards])
    found["1 on a board"] = case(ula8, y, has(1), array_error=error / 2)
    found["noise on a board"] = case(ula8, noise(rng, 3000, 8), has(0), array_error=0.01)
    y = plane_waves(short := LinearArray(range(8), 0.4), [89], [1]) + 0.1 * noise(rng, 3000, 8)
    score = lambda f: ((f.count == 1) & ~f.saturated).mean()  # noqa: E731
    found["1 at endfire"] = case(short, y, score, noise_variance=0.01)

    across, wave = np.linspace(-1, 1, 86), plane_waves(ula86, [10], [1])
    for label, size in (("slightly bent", 0.1), ("bent", 0.3)):
        bend = np.exp(size * noise(rng, 800, 2) @ [across**2, across**3])
        y = wave * bend + 0.1 * noise(rng, 800, 86)
        error = beam_peak(y)[1] if label == "bent" else None
        found[f"{label} wave on ula86"] = case(ula86, y, has(1), array_error=error)
    return found


def measure(cases):
    """The scores and the times."""
    rows = []
    for run, score in cases.values():
        start, found = time.thread_time(), run()
        rows.append((time.thread_time() - start, score(found)))
    return np.transpose(rows)[::-1]


def report(kernel, scenes, without):
    names = list(scenes)
    for name, value in without.items():
        (scores, times), variable = (
            measure(scenes),
            ctypes.c_float.in_dll(kernel, f"own_{name}"),
        )
        own, variable.value = variable.value, value
        (new_scores, new_times), variable.value = measure(scenes), own
        lost, slower = 100 * (scores - new_scores), new_times / times
        print(
            f"| `{name}` | {value:g} | {lost.max():.1f} | {names[lost.argmax()]} "
            f"| {slower.max():.1f} | {names[slower.argmax()]} |",
            flush=True,
        )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        report(tunable_kernel(Path(folder)), cases(), WITHOUT)
