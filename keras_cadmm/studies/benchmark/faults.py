"""What the cleaning makes of each fault, in random scenes on calibrated boards."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from keras_cadmm.evaluation.scenes import TEST_SEED
from keras_cadmm.radar import Points
from keras_cadmm.studies.benchmark import front_end
from keras_cadmm.studies.benchmark.front_end import Scene
from keras_cadmm.studies.benchmark.timing import Setup, Table

LOOPS, SAMPLES = 64, 128
_BOARDS = {"awr1843boost": [1, 3, 2], "awr1642boost": [1, 2], "iwr6843isk": [1, 2, 3]}

Targets = np.ndarray  # `[K, 4]`: range bin, Doppler bin, azimuth in degrees and SNR in dB
Layout = Callable[[np.random.Generator], Targets]


class Case(NamedTuple):
    layout: Layout
    fault: str = "none"
    share: float = 0.03


def _apart(rng: np.random.Generator) -> Targets:
    """Three targets of 20 to 35 dB, each in its own part of the ranges."""
    targets = rng.uniform([0, -28, -45, 20], [14, 28, 45, 35], (3, 4))
    targets[:, 0] += [22, 44, 70]
    return targets


def _with_reflector(rng: np.random.Generator) -> Targets:
    return np.r_[[rng.uniform([8, 0, -40, 80], [14, 0, 40, 80])], _apart(rng)]


def _aside(rng: np.random.Generator, azimuth_deg: float) -> float:
    """By one to two beamwidths of eight channels."""
    sine = np.sin(np.radians(azimuth_deg))
    return float(np.degrees(np.arcsin(sine - np.sign(sine) * rng.uniform(0.25, 0.5))))


def _under_ridge(rng: np.random.Generator) -> Targets:
    targets = _with_reflector(rng)
    speed = rng.uniform(6, 28) * rng.choice([-1, 1])
    return np.r_[targets, [[targets[0, 0], speed, _aside(rng, targets[0, 2]), 25]]]


def _at_mirror_image(rng: np.random.Generator) -> Targets:
    targets = _with_reflector(rng)
    return np.r_[targets, [[SAMPLES - targets[0, 0], 0, _aside(rng, -targets[0, 2]), 35]]]


def _neighbours(axis: int, bins: float, below_db: float) -> Layout:
    def layout(rng: np.random.Generator) -> Targets:
        strong = rng.uniform([20, -25, -45, 55], [100, 25, 45, 55])
        weak = np.array([*strong[:2], _aside(rng, strong[2]), strong[3] - below_db])
        weak[axis] += bins * rng.choice([-1, 1])
        return np.array([strong, weak])

    return layout


CASES = {
    "sound": Case(_with_reflector),
    "interference in 3% of the chirps": Case(_apart, "interference"),
    "  with a still reflector of 80 dB": Case(_with_reflector, "interference"),
    "interference in 30% of the chirps": Case(_apart, "interference", 0.3),
    "  with that reflector": Case(_with_reflector, "interference", 0.3),
    "spikes": Case(_apart, "spikes"),
    "dead receiver": Case(_apart, "dead receiver"),
    "noisy receiver": Case(_apart, "noisy receiver"),
    "phase noise": Case(_with_reflector, "phase noise"),
    "  with a target under the ridge": Case(_under_ridge, "phase noise"),
    "I/Q imbalance": Case(_with_reflector, "I/Q imbalance"),
    "  with a target at the image": Case(_at_mirror_image, "I/Q imbalance"),
    "2 range bins apart, 10 dB weaker": Case(_neighbours(0, 2, 10)),
    "2 range bins apart, 30 dB weaker": Case(_neighbours(0, 2, 30)),
    "4 range bins apart, 30 dB weaker": Case(_neighbours(0, 4, 30)),
    "2 Doppler bins apart, 10 dB weaker": Case(_neighbours(1, 2, 10)),
    "2 Doppler bins apart, 30 dB weaker": Case(_neighbours(1, 2, 30)),
}
_DRAWN = {
    "Interference": Case(_apart, "interference"),
    "Spikes": Case(_apart, "spikes"),
    "Dead receiver": Case(_apart, "dead receiver"),
    "Noisy receiver": Case(_apart, "noisy receiver"),
    "Phase noise": Case(_under_ridge, "phase noise"),
    "I/Q imbalance": Case(_with_reflector, "I/Q imbalance"),
    "Hidden neighbour": Case(_neighbours(0, 2, 30)),
    "Clipping": Case(_neighbours(0, 20, 6), "clipping"),
}


def faults(setup: Setup) -> Table:
    """A target is found by a point within 1.5 bins, and 0.15 in the sine of each angle."""
    count, rows = max(setup.batch // 40, 1), []
    for name, case in CASES.items():
        scores = np.array([scored(case, TEST_SEED + number) for number in range(count)])
        before, others_before, after, others_after = scores[:, :4].mean(0)
        found = f"{before:.1%}", f"{after:.1%}", f"{others_before:.2f}", f"{others_after:.2f}"
        rows.append([name, *found, f"{np.median(scores[:, 4]):z.2f}"])
    if setup.plot is not None:
        from keras_cadmm.studies.benchmark.fault_plots import draw  # Matplotlib is slow to import

        draw(setup.plot, {title: _before_and_after(case) for title, case in _DRAWN.items()})
    header = ["", "found, --no-cleaning", "found", "false a frame, --no-cleaning", "false"]
    return Table(f"Faults of the front end, in {count} scenes each", [*header, "dB lost"], rows)


def frame_of(case: Case, seed: int, fault: str | None = None) -> tuple[Scene, np.ndarray]:
    rng = np.random.default_rng(seed)
    board, targets = str(rng.choice(list(_BOARDS))), case.layout(rng)
    capture = {"samples": SAMPLES, "chirps": LOOPS, "sending_order": _BOARDS[board]}
    directions = front_end.directions(targets[:, 2], np.zeros(len(targets)))
    keywords, radar = front_end.described(board, capture)
    scene = Scene(keywords, radar, targets[:, 0], targets[:, 1], directions, targets[:, 3])
    return scene, front_end.with_fault(fault or case.fault, scene.echoes(), 4, rng, case.share)


def scored(case: Case, seed: int) -> list[float]:
    """The share found and the other points, without cleaning and with it; and the SNR lost."""
    scene, frame = frame_of(case, seed)
    before, after = (scene.points(frame, no_cleaning) for no_cleaning in (True, False))
    sound = scene.points(frame_of(case, seed, "none")[1])
    scores = [
        scene.found(points.columns) / np.array([len(scene.snr_db), 1]) for points in (before, after)
    ]
    return [*np.ravel(scores), _snr_db(sound, scene) - _snr_db(after, scene)]


def _before_and_after(case: Case) -> tuple[Scene, Points, Points]:
    """Only less gain mends clipping."""
    scene, frame = frame_of(case, TEST_SEED)
    mended = frame_of(case, TEST_SEED, "none")[1] if case.fault == "clipping" else frame
    if case.fault == "clipping":
        frame = frame * (np.abs(mended).mean() / np.abs(frame).mean())
    return scene, scene.points(frame, no_cleaning=True), scene.points(mended)


def _snr_db(points: Points, scene: Scene) -> float:
    """Of the target that comes last."""
    is_near = np.abs(points.columns["range_bin"] - scene.range_bin[-1]) < 1
    return float(points.columns["snr_db"][is_near].max(initial=0))
