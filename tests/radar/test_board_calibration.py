"""`calibrate` on frames and with --self, and the forms that --calibration takes."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from keras_cadmm import Estimator, InputError
from keras_cadmm.radar import Recording, read_calibration
from tests.boards import CALIBRATED_FLOORS, FLOORS, PAIRS, Board, all_found, beam_peak, frame_of
from tests.radar.ordinary_frames import ideal, ordinary_frame, real_echoes, reported
from tests.radar.physical_frames import CHIRP
from tests.support import noise, shared

ULA8 = ["--array", "ula8"]
FRAMES = [*ULA8, "--transmitters", 2]


def stored_error(path="g.json"):
    return json.loads(Path(path).read_text())["array_error"]


def test_pairs_after_a_self_calibration_on_one_frame(cli):
    found, extra, errors = [], [], []
    for board in map(Board, range(9000, 9040)):
        np.save("frame.npy", ordinary_frame(board))
        result = cli("calibrate", "frame.npy", *FRAMES, "--self", "--out", "g.json")
        assert "pointing offset remains" in result.err and "beat" not in result.err
        gains, error = read_calibration("g.json"), stored_error()
        estimator = Estimator.load("cadmm-ula8", calibration=gains)
        extra.append((estimator.estimate(board.lone(100)[0], array_error=error).count != 1).mean())
        for pair in PAIRS:
            y, angle_deg = board.pairs(100, *pair)
            targets = estimator.estimate(y, array_error=error)
            seen = beam_peak(board.echo(angle_deg) / gains)[0]
            found.append(all_found(targets.angle_deg, seen).mean())
            extra.append((targets.count > 2).mean())
        errors.append(error)
    assert (np.reshape(found, (-1, 5)).mean(0) >= CALIBRATED_FLOORS).all()
    assert np.reshape(extra, (-1, 6)).mean(0).max() <= 0.05
    assert 0.005 < np.mean(errors) < 0.02


@pytest.mark.parametrize("phase_deg", [15, 180])
def test_self_calibration_finds_the_gains_up_to_a_ramp(cli, phase_deg):
    board = Board(1, 8, 1, phase_deg, drift=0)
    np.save("y.npy", np.concatenate([board.lone(20)[0], board.pairs(30, *PAIRS[1])[0]]))
    result = cli("calibrate", "y.npy", *ULA8, "--self", "--out", "g.json")
    assert beam_peak(read_calibration("g.json") / board.gains)[1] < 3e-4
    assert ("of any size" in result.err) == (phase_deg == 180)


def test_signs_are_a_start_that_keeps_the_pointing(cli):
    board, signs = Board(2, drift=0), np.array([1, -1, -1, 1] * 2)
    np.save("y.npy", board.lone(20)[0] * signs)
    cli("calibrate", "y.npy", *ULA8, "--self", "--calibration", "+--++--+", "--out", "g.json")
    offset_deg, left = beam_peak(read_calibration("g.json") / board.gains / signs)
    assert abs(offset_deg) < 2 and left < 3e-4


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda b: b.lone(3)[0], "at least 4 strong cells, but found 3"),
        (lambda b: noise(b.rng, 300, 8), "to hold one target each"),
        (lambda b: b.snapshots(np.full((50, 1), 12)), "all are in one direction"),
        (lambda b: b.snapshots(np.tile([-10, 25], (200, 1))), "Self-calibration needs"),
        (lambda b: b.pairs(200, *PAIRS[1])[0], "Self-calibration needs"),
        (lambda b: b.pairs(200, *PAIRS[2])[0], "Self-calibration needs"),
        (lambda b: b.lone(100)[0][:, [0, 5, 2, 7, 4, 3, 6, 1]], "Self-calibration needs"),
        (lambda b: noise(b.rng, 16, 8, 64), "Self-calibration needs"),
    ],
)
def test_a_recording_that_cannot_decide_the_gains_writes_nothing(refused, make, message):
    for seed in range(5):
        np.save("y.npy", make(Board(seed)))
        error = refused("calibrate", "y.npy", *ULA8, "--self", "--out", "g.json")
        assert "gains cannot be measured" in error and message in error
        assert not Path("g.json").exists()


@pytest.mark.parametrize("form", ["npy", "bin"])
def test_the_reflector_is_found_beside_leakage_and_a_stronger_target(cli, form):
    board = Board(3, drift=0)
    frame = frame_of(board.echo(np.array([-35, 10, 40])) * [[2], [1], [0.1]], [0, 0, 9], snr_db=50)
    frame = 30 * (frame + 20 * noise(board.rng, 8, 1) * np.exp(2j * np.pi * np.arange(64) / 64))
    np.save("frame.npy", frame)
    pairs = [frame.real.reshape(-1, 2), frame.imag.reshape(-1, 2)]
    np.stack(pairs, 1).round().astype("<i2").tofile("frame.bin")
    Path("radar.toml").write_text(CHIRP + "[capture]\nsamples=64\nchirps=64\ntransmitters=2\n")
    flags = ["--chirp", "radar.toml"] * (form == "bin")
    result = cli("calibrate", f"frame.{form}", *ULA8, *flags, "--angle", 10, "--out", "g.json")
    assert "range bin 14" in result.err and "beat" not in result.err
    ratio = read_calibration("g.json") / board.gains
    np.testing.assert_allclose(ratio / ratio[0], 1, atol=0.02)


def test_snapshots_with_leading_axes_are_not_taken_for_frames(cli):
    board = Board(4, drift=0)
    y = board.snapshots(np.zeros((600, 1)), snr_db=60).reshape(20, 30, 8)
    for cube in (y, y.swapaxes(1, 2)):
        np.save("y.npy", cube)
        cli("calibrate", "y.npy", *ULA8, "--angle", 0, "--out", "g.json")
        ratio = read_calibration("g.json") / board.gains
        np.testing.assert_allclose(ratio / ratio[0], 1, atol=1e-3)


@pytest.mark.parametrize("way", [["--angle", 0], ["--self"]])
def test_beat_frequency_offsets_are_fitted_and_applied(cli, way):
    board = Board(5, 16, 1, 60, drift=0)
    flags, delays = ["--array", "ula16", "--transmitters", 4], board.rng.uniform(-0.8, 0.8, 16)
    angle_deg = np.array([0.0]) if way[0] == "--angle" else np.linspace(-30, 30, 6)
    y = board.echo(angle_deg)
    np.save("reflector.npy", frame_of(y, 0, 4, 16, delay_bins=delays))
    assert (
        "beat frequencies differ"
        in cli("calibrate", "reflector.npy", *flags, *way, "--out", "g.json").err
    )
    # Between other bins, and with more samples, so that each offset is more bins.
    y = board.echo(np.linspace(-40, 40, 9))
    stretch = 128 / np.load("reflector.npy").shape[-1]
    np.save("frame.npy", frame_of(y, 3, 4, 16, delay_bins=stretch * delays + 0.35))
    np.save("gains.npy", read_calibration("g.json"))
    left = [
        cli(
            "points",
            "frame.npy",
            *flags,
            "--calibration",
            name,
            "--array-error",
            0.3,
            "--format",
            "csv",
        ).rows
        for name in ("gains.npy", "g.json")
    ]
    without, with_offsets = (np.median([row["unexplained"] for row in rows]) for rows in left)
    assert without > 0.05 and with_offsets < 0.002
    np.save("y.npy", y)
    assert "need raw frames" in cli("estimate", "y.npy", "--calibration", "g.json").err


@pytest.mark.parametrize("live", [False, True])
def test_a_channel_whose_peak_lies_two_bins_away_is_not_dead(live):
    board, flags = Board(6, 16, 1, 60, drift=0), {"array": "ula16", "transmitters": 4}
    delays = np.where(np.arange(16) % 4 == 1, 1.8, 0)  # which is the first null of the window
    frames = frame_of(board.echo(np.array([0.0])), 0, 4, 16, delay_bins=delays)[None]
    radar = Recording(iter(frames) if live else frames, **flags).calibrate(0)
    later = frame_of(board.echo(np.array([30.0])), 3, 4, 16, delay_bins=delays)
    points = next(Recording(later, **flags, calibration=radar).points())
    assert points.columns["angle_deg"] == pytest.approx([30], abs=0.1)

    frames[:, :, 2::4] = 0
    with pytest.raises(InputError, match=r"The receiver RX3 \(channels 2, 6, 10, 14\) is dead\."):
        Recording(frames, **flags).calibrate(0)


@pytest.mark.parametrize("loops", [1, 32])
@pytest.mark.parametrize("offset_bins", [0, 0.4])
def test_clutter_around_the_reflector_gives_no_beat_offsets_and_hides_none(cli, loops, offset_bins):
    """Each range bin has two still scatterers, which are 24 dB below the reflector."""
    rng = np.random.default_rng(loops)
    channel, time = np.ogrid[:16, -0.5:0.5:128j]
    flags = "--array", "ula16", "--transmitters", 4, "--angle", 0, "--out", "g.json"
    for _ in range(6):
        delays = rng.normal(0, offset_bins, (16, 1))
        clutter = rng.uniform(25, 55, 60), rng.uniform(-1, 1, 60), 2 * noise(rng, 60)
        chirp = sum(
            amplitude * np.exp(1j * np.pi * (2 * (range_bin + delays) * time + sine * channel))
            for range_bin, sine, amplitude in [(40.3, 0, 32), *zip(*clutter, strict=True)]
        )
        np.save("reflector.npy", chirp + noise(rng, loops, 16, 128))
        said = cli("calibrate", "reflector.npy", *flags).err
        assert ("beat frequencies differ" in said) == (offset_bins > 0)


def test_the_stored_error_is_applied(cli):
    board = Board(6)
    np.save("y.npy", board.lone(100)[0])
    cli("calibrate", "y.npy", *ULA8, "--self", "--out", "g.json")
    np.save("gains.npy", read_calibration("g.json"))
    np.save("y.npy", board.pairs(100, *PAIRS[4])[0])
    command = ["estimate", "y.npy", "--calibration"]
    stored, given, bare = (
        [row["angle_std_deg"] for row in cli(*command, *flags, "--format", "csv").rows]
        for flags in (["g.json"], ["gains.npy", "--array-error", stored_error()], ["gains.npy"])
    )
    assert stored == pytest.approx(given, rel=0.01) and len(stored) > len(bare)
    assert "array_error 0.1 from the flags" in cli(*command, "g.json", "--array-error", 0.1).err
    np.save("frame.npy", frame_of(ideal().lone(5)[0] * np.load("gains.npy"), 3))
    result = cli("points", "frame.npy", *FRAMES, "--calibration", "g.json")
    assert reported(result) < stored_error() and "Using the calibration's" in result.err


GAINS = Board(7).gains
SIGNS = np.array([1, -1, -1, 1, 1, -1, -1, 1])
TI = "compRangeBiasAndRxChanPhase 0.0 "
PROFILE = (
    "channelCfg 15 5 0\nchirpCfg 0 0 0 0 0 0 0 4\nchirpCfg 1 1 0 0 0 0 0 1\nframeCfg 0 1 16 0\n"
)


def coefficients(gains):
    return " ".join(f"{c.real:.6f} {c.imag:.6f}" for c in 1 / gains) + "\n"


FORMS = {
    "matrix.npy": (GAINS, lambda: np.save("matrix.npy", GAINS.reshape(2, 4))),
    "matrix.csv": (GAINS, lambda: np.savetxt("matrix.csv", GAINS.reshape(2, 4), delimiter=",")),
    "two.mat:cal.peaks": (
        GAINS,
        lambda: scipy.io.savemat("two.mat", {"y": GAINS**2, "cal": {"peaks": GAINS.reshape(2, 4)}}),
    ),
    "1,-1,-1,1,1,-1,-1,1": (SIGNS, None),
    "-1,1,1,-1,-1,1,1,-1": (SIGNS, None),
    "signs.txt": (SIGNS, lambda: np.savetxt("signs.txt", SIGNS[None])),
    "column.txt": (
        SIGNS,
        lambda: Path("column.txt").write_text("\n".join(map(str, SIGNS)), "utf-16"),
    ),
    "sheet.csv": (
        SIGNS,
        lambda: Path("sheet.csv").write_text('Signs\n"1";"-1";"-1";"1"\n"1,0";"-1";"-1";"1"\n'),
    ),
    "signs.npy": (SIGNS, lambda: np.save("signs.npy", SIGNS.reshape(2, 4))),
    "ti.txt": (GAINS, lambda: Path("ti.txt").write_text(TI + coefficients(GAINS))),
    "ti.cfg": (
        GAINS,
        lambda: Path("ti.cfg").write_text(
            f"%{TI} 1 0 1 0\n{PROFILE}{TI}" + coefficients(np.r_[GAINS[4:], 9, 9, 9, 9, GAINS[:4]])
        ),
    ),
}


@pytest.mark.parametrize("source", FORMS)
def test_the_forms_of_a_calibration(cli, source):
    gains, write = FORMS[source]
    if write:
        write()
    np.save("y.npy", gains * ideal().echo(np.array(17)))
    (row,) = cli("estimate", "y.npy", "--calibration", source, "--format", "csv").rows
    assert row["angle_deg"] == pytest.approx(17, abs=0.01) and row["unexplained"] < 1e-6


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("turned.npy", "a row for each of 2 transmitters, got 4"),
        ("two.mat", "Pick one with two.mat:NAME"),
        ("two.mat:c", "a variable named 'c', got a"),
        ("1,-1,1", "expected 3 channels, got 8"),
        ("short.cfg", "got 3 numbers after the bias"),
        ("both.cfg", "one transmitter a chirp"),
    ],
)
def test_bad_forms_are_refused(refused, source, message):
    np.save("y.npy", GAINS)
    np.save("turned.npy", GAINS.reshape(2, 4).T)
    scipy.io.savemat("two.mat", {"a": GAINS, "b": GAINS})
    Path("short.cfg").write_text(TI + "1 0 1")
    Path("both.cfg").write_text(PROFILE.replace("0 4\n", "0 5\n") + TI + "1 0 " * 12)
    mimo = ["--tx-positions", "0,4", "--rx-positions", "0,1,2,3"]
    assert message in refused("estimate", "y.npy", *mimo, "--calibration", source)


def test_sums_of_real_echoes(cli):
    """The recording's own angles are few, so each echo is steered to a new one, errors and all."""
    path, echoes, rng = (
        shared("recordings/ti_2tx4rx_frame.npy"),
        real_echoes(),
        np.random.default_rng(0),
    )
    measured = reported(cli("points", path, *FRAMES))
    cli("calibrate", path, *FRAMES, "--self", "--out", "g.json")
    gains = read_calibration("g.json")
    assert np.median(beam_peak(echoes / gains)[1]) < 0.4 * np.median(beam_peak(echoes)[1])
    flat = echoes * ideal().echo(beam_peak(echoes)[0]).conj()
    # One still cell fits worse after the calibration than before: it holds clutter too.
    lone = beam_peak(echoes / gains)[1] < beam_peak(echoes)[1]
    assert (len(lone), lone.sum()) == (9, 8)
    for calibration, error, floors, pool in (
        (None, measured, FLOORS, flat),
        (gains, stored_error(), CALIBRATED_FLOORS, flat[lone]),
    ):
        estimator = Estimator.load("cadmm-ula8", calibration=calibration)
        assert (estimator.estimate(echoes, array_error=error).count == 1).mean() > 0.85
        for pair, floor in zip(PAIRS, floors, strict=True):
            angle_deg = ideal().pairs(2000, *pair)[1]
            parts = pool[rng.integers(len(pool), size=(2000, 2))] * ideal().echo(angle_deg)
            weights = np.exp(2j * np.pi * rng.random((2000, 2))) * [1, 10 ** (pair[2] / 20)]
            found = estimator.estimate((parts * weights[..., None]).sum(1), array_error=error)
            seen = beam_peak(parts if calibration is None else parts / gains)[0]
            assert all_found(found.angle_deg, seen).mean() >= floor
            assert (found.count > 2).mean() <= 0.05
