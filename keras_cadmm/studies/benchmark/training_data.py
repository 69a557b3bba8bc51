"""How fast tf.data makes the training scenes, beside the simulator in NumPy."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from keras_cadmm.evaluation.scenes import simulate
from keras_cadmm.studies.benchmark.timing import Setup, Table, time_in_turns
from keras_cadmm.training.data import training_data
from keras_cadmm.training.recipes import RECIPES, Job

_BATCHES_A_TURN = 100  # far more than tf.data makes in advance, while the other works have theirs


def data(setup: Setup) -> Table:
    array = setup.model.array
    works = {}
    for name in ("default", "image", "paper"):
        job = Job("cadmm", array, replace(RECIPES[name], batch_size=setup.batch))
        works[f"tf.data, recipe {name}"] = partial(_take_a_turn, iter(training_data(job)))
    in_numpy = iter(lambda: simulate(array, setup.batch, 15).spectrum(array.grid_size).shape, None)
    works["NumPy"] = partial(_take_a_turn, in_numpy)

    rows = []
    for name, times_us in time_in_turns(works, setup.rounds).items():
        speeds = _BATCHES_A_TURN * setup.batch * 1e6 / np.percentile(times_us, [50, 75, 25])
        median, low, high = (f"{round(speed, -3):,.0f}" for speed in speeds)
        rows.append([name, f"{median} ({low}-{high})"])
    return Table(f"Training scenes, in batches of {setup.batch}", ["", "scenes a second"], rows)


def _take_a_turn(batches: Iterator[object]) -> None:
    for _ in islice(batches, _BATCHES_A_TURN):
        pass
