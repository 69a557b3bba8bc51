"""How many threads a recording takes, and that their number changes no result."""

import itertools
import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from keras_cadmm._blas import BlasLimit
from keras_cadmm.radar import Recording
from keras_cadmm.studies.benchmark.streets import StreetRadar

STREET_RADAR = StreetRadar("awr1642boost", 16, 60e-6)


@pytest.fixture(scope="module")
def frames():
    return [STREET_RADAR.scene((3, street)).frames[0] for street in range(3)]


@pytest.fixture
def blas_threads():
    """BLAS has two threads at first. The function gives those of its busiest library now."""

    def count():
        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    with threadpool_limits(2, "blas"):
        if count() != 2:
            pytest.skip("this BLAS cannot take two threads")
        yield count


@pytest.mark.parametrize("product", [Recording.points, Recording.images])
def test_one_thread_is_one_while_a_frame_is_made_and_no_limit_to_the_caller(
    product, frames, blas_threads
):
    inside = []

    def source():
        for frame in frames:
            inside.append((blas_threads(), threading.active_count()))
            yield frame

    before = threading.active_count()
    outside = [blas_threads() for _ in product(STREET_RADAR.recording(source()), threads=1)]
    assert inside[1:] == [(1, before)] * 2 and outside == [2] * 3


def test_the_lowest_limit_holds_until_the_last_context_has_ended(blas_threads):
    low, high = BlasLimit(1), BlasLimit(2)
    low.__enter__()
    with high:
        low.__exit__()
        assert blas_threads() == 1
    assert blas_threads() == 2


@pytest.mark.parametrize("dense", [False, True])
def test_stored_points_are_the_same_on_one_thread_and_on_two(dense, frames):
    one, two = (list(STREET_RADAR.recording(frames).points(dense=dense, threads=n)) for n in (1, 2))
    assert [points.frame for points in two] == [0, 1, 2] and len(two[0]) > 20
    for expected, found in zip(one, two, strict=True):
        np.testing.assert_equal(dict(found.columns), dict(expected.columns))


@pytest.mark.parametrize("dense", [False, True])
def test_a_buffer_that_is_filled_again_changes_no_later_result(dense, frames):
    """The inspection works on the cells of earlier frames, long after their buffer has gone."""
    buffer = np.empty_like(frames[0])

    def refilled():
        for frame in itertools.cycle(frames):
            buffer[...] = frame
            yield buffer
            buffer[...] = np.nan

    sources = itertools.cycle(frames), refilled()
    kept, lent = (
        list(STREET_RADAR.recording(s).points(dense=dense, frames=":60")) for s in sources
    )
    for expected, found in zip(kept, lent, strict=True):
        np.testing.assert_equal(dict(found.columns), dict(expected.columns))
        np.testing.assert_array_equal(found.snapshots, expected.snapshots)
