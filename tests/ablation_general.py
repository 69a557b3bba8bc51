"""What the general fit's own constants are worth: `python -m tests.ablation_general` prints it."""

import logging
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from keras_cadmm import ArbitraryArray, Estimator, LinearArray
from tests.ablation import SEED, report, tunable_kernel
from tests.blocks import RING, ULA8, board_gains, covariance, exact, gaussian, snapshots, waves

WITHOUT = {
    "STRONG_RATIO": 1,
    "WEAK_DEVIATIONS": 1e4,
    "TRUSTED_SNAPSHOTS": 1e9,
    "UNEXPECTED_ERROR_NATS": 0,
    "LATER_SHARE": 3,
}


def cases():
    rng, found, blocks = np.random.default_rng(SEED), {}, 2000
    arrays = {"ula8": (LinearArray(range(8)), ULA8), "a ring": (ArbitraryArray(RING), RING)}
    for name, (array, places) in arrays.items():
        fit, apart = (
            Estimator.for_array(array, threads=1).estimate_covariance,
            7 if name == "ula8" else 40,
        )

        def add(title, r, times, truth, within, fit=fit, name=name):
            found[f"{title}, {name}"] = partial(fit, r, times), lambda f: exact(f, truth, within)

        for title, sources, times, snr_db, coherent in (
            ("a weak pair", 2, 100, -5, False),
            ("a coherent pair", 2, 100, 0, True),
            ("a strong coherent pair", 2, 100, 40, True),
            ("three", 3, 20, 10, False),
        ):
            truth = rng.uniform(-30, 30, (blocks, 1)) + apart * np.arange(sources)
            y = snapshots(rng, waves(places, truth), times, snr_db, coherent)
            add(title, covariance(y), times, truth, apart / 2)
        gains, truth = board_gains(rng, blocks, len(places)), rng.uniform(-30, 30, (blocks, 1))
        for title, level in (("a weak source", 0.4), ("a strong source", 10)):
            r = gaussian(rng, level * waves(places, truth) * gains, 10_000, np.abs(gains))
            add(f"{title} on a board", r, 10_000, truth, 20)
        pair = truth + np.array([0, 3 * apart])
        r = gaussian(
            rng, 10 * waves(places, pair).sum(1, keepdims=True) * gains, 10_000, np.abs(gains)
        )
        add("a coherent pair on a board", r, 10_000, pair, apart)
    return found


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        report(tunable_kernel(Path(folder), "general"), cases(), WITHOUT)
