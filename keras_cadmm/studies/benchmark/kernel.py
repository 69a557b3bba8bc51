"""The kernel alone: its threads, latency and scaling."""

import math
import tracemalloc
from functools import partial

import numpy as np

from keras_cadmm._cores import usable_cores
from keras_cadmm.inference.estimator import from_weights
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.studies.benchmark.timing import (
    Setup,
    Table,
    median_and_spread,
    time_each,
    time_in_turns,
)
from keras_cadmm.weights import FrozenWeights


def threads(setup: Setup) -> Table:
    """One thread against all, the latency of single calls, and the arithmetic rate."""
    y, cores = setup.scenes().snapshots, usable_cores()
    one, every = setup.estimator(1), setup.estimator(cores)
    square = np.ones((1536, 1536), np.float32)
    rows = []
    for task in ("spectrum", "estimate"):
        works = {"one": partial(getattr(one, task), y), "all": partial(getattr(every, task), y)}
        times = time_in_turns(works | {"peak": lambda: square @ square}, setup.rounds, calls=4)
        latency = time_each(getattr(every, task), y)
        rows += [
            [f"{task}: us a snapshot, 1 thread", median_and_spread(times["one"] / len(y))],
            [f"{task}: us a snapshot, {cores} threads", median_and_spread(times["all"] / len(y))],
            [f"{task}: gain from the threads", median_and_spread(times["one"] / times["all"])],
            [f"{task}: us for one, median", f"{np.median(latency):.1f}"],
            [f"{task}: us for one, 99th percentile", f"{np.percentile(latency, 99):.1f}"],
        ]
        if task == "spectrum":
            rate = _operations(setup.model) * len(y) / np.median(times["all"]) / 1e3 / cores
            peak = 2 * len(square) ** 3 / times["peak"].min() / 1e3 / cores
            rows += [
                ["spectrum: GFLOP/s a core", f"{rate:.0f}"],
                ["spectrum: share of the BLAS's best rate", f"{rate / peak:.0%} of {peak:.0f}"],
            ]
    return Table("Threads and latency at 15 dB", ["", "median (quartiles)"], rows)


def grid(setup: Setup) -> Table:
    """Time against N, beside the matrix products that bound ADMM-Net's time from below."""
    array = setup.model.array
    y = setup.scenes().snapshots
    rows = []
    for size in (1 << power for power in range(6, 13) if 1 << power >= array.spans[0]):
        kernel = from_weights(FrozenWeights.untrained(array, size), "kernel")
        state, matrix = np.ones((256, size), "F"), np.ones((size, size), "F")
        works = {"kernel": partial(kernel.spectrum, y), "dense": partial(np.matmul, state, matrix)}
        times = time_in_turns(works, setup.rounds, calls=2)
        ours, dense = times["kernel"] / len(y), 30 * times["dense"] / len(state)
        rows.append(
            [
                str(size),
                median_and_spread(ours),
                f"{1e3 * np.median(ours) / (size * math.log2(size)):.2f}",
                median_and_spread(dense),
                f"{1e3 * np.median(dense) / size**2:.2f}",
            ]
        )
    header = ["N", "kernel, us", "ns / N log2 N", "ADMM-Net's products, us", "ns / N^2"]
    return Table("Time a snapshot against N, 30 layers", header, rows)


def size(setup: Setup) -> Table:
    """`estimate` on many snapshots: its time, and its memory beyond input and output."""
    estimator, y = setup.estimator(), setup.scenes().snapshots
    rows = []
    for count in (100_000 * setup.batch // 4096, 1_000_000 * setup.batch // 4096):
        many = np.resize(y, (count, y.shape[1])).astype(complex)
        times = time_in_turns({"run": partial(estimator.estimate, many)}, min(setup.rounds, 3))
        tracemalloc.start()
        output = sum(values.nbytes for values in vars(estimator.estimate(many)).values())
        extra = tracemalloc.get_traced_memory()[1] - output
        tracemalloc.stop()
        rows.append([f"{count:,}", f"{np.median(times['run']) / 1e6:.2f}", f"{extra / 1e6:.0f}"])
    return Table("Many complex128 snapshots", ["snapshots", "seconds", "extra MB"], rows)


def _operations(model: InferenceModel) -> float:
    """Real operations a snapshot: two radix-4 FFTs a layer, and 24 a bin for all the rest."""
    assert isinstance(model.weights, FrozenWeights)
    size = model.grid_size
    return model.weights.depth * size * (2 * (4.25 * math.log2(size) - 4.5) + 24)
