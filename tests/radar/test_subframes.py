"""Subframes and bursts, in each of TI's three kinds of settings file."""

from dataclasses import replace
from pathlib import Path

import pytest

from keras_cadmm import radar
from tests import hardware as hw
from tests.hardware import check_frames
from tests.radar.subframe_plans import CYCLE, FAR, NEAR, PLANS, as_json, as_log, as_profile, data_of

each_form = pytest.mark.parametrize("form", [as_profile, as_log, as_json])


def times(result):
    return sorted({row["time_s"] for row in result.rows})


@each_form
def test_subframes_that_differ_are_read_one_at_a_time(points_with, form):
    for number, (sweep, start) in enumerate([(NEAR, 0), (FAR, 0.02)]):
        result = points_with(3 * CYCLE, form(PLANS), "--subframe", number)
        check_frames(result.rows, 3, sweep)
        assert times(result) == pytest.approx([start, start + 0.05, start + 0.1])
        assert "subframe" not in result.err and "contradict" not in result.err
    unasked = points_with(CYCLE, form(PLANS))
    check_frames(unasked.rows, 1, NEAR)
    assert "only subframe 0 is read. --subframe" in unasked.err
    assert "0 to 1" in points_with(CYCLE, form(PLANS), "--subframe", 2, status=2).err


@each_form
def test_subframes_that_are_alike_are_all_frames(points_with, form):
    result = points_with(3 * data_of(NEAR), form([PLANS[0], (0, 3, 32, 10, 1, 30)]))
    check_frames(result.rows, 3, NEAR)
    assert times(result) == pytest.approx([0, 0.02, 0.05])


@each_form
@pytest.mark.parametrize(
    ("plan", "sweep", "frames"),
    [
        ((0, 3, 8, 1.44, 4, 20), NEAR, 1),
        ((0, 3, 1, 0.3, 32, 20), replace(NEAR, loop_s=3e-4), 1),
        ((0, 3, 32, 8, 2, 20), NEAR, 2),
    ],
    ids=["without pauses", "of one loop", "with pauses"],
)
def test_bursts(points_with, form, plan, sweep, frames):
    result = points_with(frames * data_of(sweep), form([plan]))
    check_frames(result.rows, frames, sweep)
    assert times(result) == pytest.approx([0, 0.008][:frames])
    assert ("bursts of 32 loops is read as a frame" in result.err) == (frames == 2)


def test_a_subframe_that_is_not_streamed_takes_no_bytes(points_with):
    text = as_profile(PLANS) + "lvdsStreamCfg 0 0 0 0\nlvdsStreamCfg 1 0 1 0\n"
    check_frames(points_with(2 * data_of(FAR), text).rows, 2, FAR)
    assert "not streamed" in points_with(CYCLE, text, "--subframe", 0, status=2).err


def test_a_subframe_in_python_from_a_file_and_live(cli):
    Path("c.bin").write_bytes(data := 2 * CYCLE + data_of(NEAR))
    Path("p.cfg").write_text(as_profile(PLANS))
    assert radar.read_settings("p.cfg", subframe=1)[1].sending_order == (3, 1)
    described = {"board": "awr1843boost", "chirp": "p.cfg", "subframe": 1}
    stored, live = (radar.Recording(s, **described) for s in ("c.bin", iter([data[:9], data[9:]])))
    assert [frame.tolist() for frame in live] == [frame.tolist() for frame in stored]
    assert len(stored) == 2 and stored[0].shape == (16, 8, 64)
    assert len(radar.Recording("c.bin", **described | {"subframe": 0})) == 3


def test_a_plain_frame_has_only_subframe_0(points_with):
    assert "only 0" in points_with(CYCLE, hw.profile(NEAR), "--subframe", 1, status=2).err


def test_simulate_puts_its_targets_in_the_chosen_subframe(cli):
    Path("p.cfg").write_text(as_profile(PLANS))
    flags = ("--board=awr1843boost", "--chirp=p.cfg", "--subframe=1")
    cli("simulate", *flags, "--frames=2", "--out=c.bin")
    assert Path("c.bin").stat().st_size == 2 * len(CYCLE)
    assert {row["time_s"] for row in cli("points", "c.bin", *flags, "--format", "csv").rows} == {
        0.02,
        0.07,
    }
