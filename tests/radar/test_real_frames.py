"""`points` and `detect` on what real frames hold: array errors, clutter, leakage, fast targets."""

import re
from pathlib import Path

import numpy as np
import pytest

from keras_cadmm import Estimator
from keras_cadmm.radar import Recording, correct_doppler, detect, range_doppler
from tests.boards import FLOORS, PAIRS, Board, all_found, beam_peak, by_cell, frame_of
from tests.radar.ordinary_frames import ULA8, ideal, ordinary_frame, reported, speeds
from tests.radar.physical_frames import CHIRP
from tests.support import noise, shared

POINTS = ["points", "frame.npy", "--array", "ula8", "--transmitters", 2, "--format", "csv"]


def cells_by_range(cells, count):
    """The strongest cell at each range of `frame_of`."""
    near = np.abs(cells.range_bin - 8 - 6 * np.arange(count)[:, None]) <= 1
    assert near.any(-1).all()
    return np.where(near, cells.snr_db, -np.inf).argmax(-1)


@pytest.mark.parametrize("lone", [0, 20])
@pytest.mark.parametrize("column", range(5))
def test_both_targets_are_found_with_the_error_measured(column, lone):
    found, extra = [], []
    for board in map(Board, range(6000, 6100)):
        y, angle_deg = board.pairs(20, *PAIRS[column])
        y = np.concatenate([y, board.lone(lone)[0]])
        cells = detect(frame_of(y, speeds(board, len(y), -7, 7), chirps=16), ULA8, 2)
        targets = cells.targets[cells_by_range(cells, len(y))]
        found.append(all_found(targets.angle_deg[:20], beam_peak(board.echo(angle_deg))[0]))
        extra.append(targets.count > [2] * 20 + [1] * lone)
    assert np.mean(found) >= FLOORS[column] and np.mean(extra) <= 0.05


def test_points_reports_the_error_and_marks_clutter(cli):
    board = Board(1)
    y, clutter = board.lone(12)[0], board.snapshots(board.rng.uniform(-60, 60, (12, 12)))
    np.save("frame.npy", frame_of(np.concatenate([y, clutter]), [*speeds(board, 12), *[0] * 12]))
    result = cli(*POINTS)
    assert reported(result) == pytest.approx(beam_peak(y)[1].mean(), rel=0.3)
    saturated = by_cell(result.rows, 24, "saturated")[:, 0]
    assert not saturated[:12].any() and saturated[12:].mean() > 0.7
    assert result.out.splitlines()[0].endswith("snr_db,saturated,multipath,target_snr_db")
    assert "unexplained" not in result.err
    assert "array error" not in cli(*POINTS, "--array-error", 0.05).err


@pytest.mark.parametrize(
    ("angle_deg", "level_db"), [([-20, 25], [0, -30]), ([10, 14], 0), ([-30, 0, 25], 0), ([5], 0)]
)
@pytest.mark.parametrize("count", [1, 12])
def test_an_ideal_array_loses_nothing(angle_deg, level_db, count):
    """Against the same cells with nothing given."""
    truth, exact = np.tile(angle_deg, (count, 1)), []
    for board in map(ideal, range(240 // count)):
        doppler = speeds(board, count, -14, 14)
        frame = frame_of(board.snapshots(truth, level_db, np.inf), doppler, chirps=32, snr_db=50)
        cells = detect(frame, ULA8, 2)
        own = cells_by_range(cells, count)
        y = range_doppler(frame)[cells.doppler_bin[own] + 16, cells.range_bin[own]]
        both = cells.targets[own], ULA8.estimate(correct_doppler(y, doppler, 32, 2))
        exact.append(
            [all_found(t.angle_deg, truth, 1.5) & (t.count == len(angle_deg)) for t in both]
        )
        assert cells.array_error < 1e-3
    measured, plain = np.mean(exact, (0, 2))
    assert measured >= plain - 0.01 and measured > 0.9


def test_a_long_recording_is_inspected_in_a_few_frames(caplog):
    board, read = Board(2), []

    class Frames(list):
        def __getitem__(self, number):
            read.append(number)
            return super().__getitem__(number)

    frames = Frames(frame_of(board.lone(6)[0], speeds(board, 6), chirps=8) for _ in range(90))
    with caplog.at_level("INFO"):
        next(Recording(frames, array="ula8", transmitters=2).points())
    # Eight frames for the whole recording, one more for the first frame's stretch, and the middle
    # one, whose domain and Doppler offsets are checked.
    assert caplog.text.count("array error is") == 1 and len(set(read) - {1, 45}) == 9


@pytest.mark.parametrize(("channels", "transmitters"), [(8, 2), (12, 3)])
def test_unfolding(channels, transmitters):
    estimator, right, wrong = Estimator.load(f"cadmm-ula{channels}"), [], {}
    options = {"transmitters": transmitters, "chirps": 16, "snr_db": 20}
    for board in (Board(seed, channels) for seed in range(7000, 7040)):
        angle_deg = board.rng.uniform(-45, 45, (20, 1))
        fast = speeds(board, 20, 8.6, 8 * transmitters - 0.6) * board.rng.choice([-1, 1], 20)
        slow = [board.lone(5)[0], *(board.pairs(5, *pair)[0] for pair in PAIRS)]
        y = np.concatenate([board.snapshots(angle_deg, snr_db=np.inf), *slow])
        doppler = np.concatenate([fast, speeds(board, 30, -7.4, 7.4)])
        cells = detect(
            frame_of(y, doppler, **options), estimator, transmitters, unfold_doppler=True
        )
        own = cells_by_range(cells, 50)
        same = np.abs(cells.doppler_bin[own] - doppler) < 1
        seen = beam_peak(board.echo(angle_deg))[0]
        right.append(same[:20] & all_found(cells.targets.angle_deg[own[:20]], seen))
        for kind in range(6):
            wrong.setdefault(kind, []).append(~same[20 + 5 * kind :][:5])
    assert np.mean(right) >= 0.95 and max(map(np.mean, wrong.values())) <= 0.02


def test_a_fast_target_is_named_and_then_unfolded(cli, refused):
    np.save("frame.npy", frame_of(ideal().echo(np.array([20])), 44))
    Path("radar.toml").write_text(CHIRP)
    assert "give --unfold-doppler" in cli(*POINTS).err
    result = cli(*POINTS, "--unfold-doppler", "--chirp", "radar.toml", "--plot", "frame.png")
    (row,) = result.rows
    speed = 44 / (128 * 50e-6) * 299_792_458 / 77e9 / 2
    assert [row[k] for k in ("doppler_bin", "speed_m_per_s", "angle_deg")] == pytest.approx(
        [44, speed, 20], abs=0.02
    )
    assert "unexplained" not in result.err
    assert "one transmitter" in refused("points", "frame.npy", "--unfold-doppler")


def test_still_clutter_and_leakage_are_removed(cli):
    board = ideal()
    slow = frame_of(board.echo(np.array([30, -10, 5])), [2, 0, 20.5], snr_db=40)
    clutter = 30 * frame_of(board.echo(np.array([-20, 40, 0])), 0, snr_db=200)
    leakage = 50 * noise(board.rng, 8, 1) * np.exp(2j * np.pi * 1.2 * np.arange(64) / 64)
    np.save("frame.npy", slow + clutter + leakage)
    rows = cli(*POINTS, "--remove-static").rows
    assert [(row["range_bin"], round(row["angle_deg"])) for row in rows] == [(8, 30), (20, 5)]
    Path("radar.toml").write_text(CHIRP)  # 0.39 m a bin
    nearest = [
        min(row["range_bin"] for row in cli(*POINTS, *flags).rows)
        for flags in ([], ["--min-range-m", 4], ["--min-range-m", 4, "--chirp", "radar.toml"])
    ]
    assert nearest == [1, 8, 14]


def test_removing_what_is_still_adds_no_false_cells():
    frames = noise(np.random.default_rng(0), 20, 32, 8, 128)
    counts = [
        sum(len(detect(f, ULA8, cfar_false_alarm=1e-3, remove_static=on).snr_db) for f in frames)
        for on in (False, True)
    ]
    assert 20 < counts[1] <= counts[0]


def test_nothing_is_said_of_sound_recordings(cli):
    for seed in range(8000, 8030):
        np.save("frame.npy", ordinary_frame(Board(seed)))
        assert "unexplained" not in cli(*POINTS).err, seed


@pytest.mark.parametrize(
    ("spoil", "flags", "advice"),
    [
        (lambda f: f[:, [0, 4, 1, 5, 2, 6, 3, 7]], ["--transmitters", 1], "channel order"),
        (lambda f: f[:, [3, 2, 1, 0, 7, 6, 5, 4]], [], "channel order"),
        (lambda f: f * np.array([1, -1, -1, 1] * 2)[:, None], [], "are inverted"),
        (lambda f: f * np.repeat([1, -1], 4)[:, None], [], "if channels 4,5,6,7 are inverted"),
        (lambda f: f, ["--transmitters", 1], "give --transmitters 2"),
        (lambda f: f * np.exp(1j * np.arange(8) ** 3)[:, None], [], "calibrate --self"),
    ],
)
def test_the_mend_that_fits_is_named(cli, spoil, flags, advice):
    named = 0
    for seed in range(8100, 8110):
        transmitters = 1 if "order" in advice and flags else 2
        np.save("frame.npy", spoil(ordinary_frame(Board(seed), transmitters)))
        named += advice in cli(*POINTS, *flags).err
    assert named >= 9


def test_the_advice_mends_the_recording(cli):
    y, truth = ideal().lone(12)
    for spoiled in (y[:, [0, 4, 1, 5, 2, 6, 3, 7]], y * [1, 1, -1, 1, 1, 1, 1, 1]):
        np.save("y.npy", spoiled)
        advice = re.search(r"--(positions|calibration) [-\d,]*\d", cli("estimate", "y.npy").err)
        result = cli("estimate", "y.npy", *advice[0].split(), "--format", "csv", "--count", 1)
        assert [row["angle_deg"] for row in result.rows] == pytest.approx(truth[:, 0], abs=0.5)
        assert "unexplained" not in result.err


def test_empty_snapshots_are_counted_and_min_count_finds_their_targets(cli):
    board = Board(3, phase_deg=14)
    np.save("y.npy", board.snapshots(np.tile([-10, 25], (200, 1))))
    assert re.search(
        r"No target was found in \d+ of 200 snapshots.*--min-count", cli("estimate", "y.npy").err
    )
    result = cli("estimate", "y.npy", "--min-count", 1, "--array-error", 0.06, "--format", "csv")
    assert len(result.rows) == 400 and "empty" not in result.err and "unexpl" not in result.err


def test_the_real_frame_is_sound_and_a_spoiled_one_is_not(cli):
    path = shared("recordings/ti_2tx4rx_frame.npy")
    result = cli("points", path, *POINTS[2:])
    assert "unexplained" not in result.err and 0.01 < reported(result) < 0.07
    strong = [row for row in result.rows if row["snr_db"] > 20]
    assert not any(row["saturated"] for row in strong if row["doppler_bin"])
    assert np.mean([row["saturated"] for row in strong if not row["doppler_bin"]]) > 0.5
    assert cli("points", path, *POINTS[2:], "--unfold-doppler").rows == result.rows
    assert "channel order" in cli("points", path, *POINTS[2:], "--channels", "0,4,1,5,2,6,3,7").err
