"""Points and images of a radar that is known by its measured response."""

from pathlib import Path

import numpy as np
import pytest

from keras_cadmm import ArbitraryArray, InputError
from keras_cadmm.radar import Recording
from tests.blocks import UNEVEN, coupled, table_of, waves
from tests.boards import all_found, by_cell, frame_of
from tests.hardware import HARDWARE, Sweep, profile, record, two_lanes

ANGLES = np.arange(-70, 71, 2.0)
TABLE = table_of(coupled, ANGLES, 40)
TRUTH = np.random.default_rng(0).uniform(-40, 30, (12, 1)) + np.array([0, 8])
SPEEDS = np.arange(12) * 2 - 11


def frame(response=coupled, speeds=SPEEDS, transmitters=3):
    phases = np.exp(2j * np.pi * np.random.default_rng(1).random((12, 2, 1)))
    return frame_of((response(TRUTH) * phases).sum(1), speeds, transmitters, snr_db=35)


def found_share(recording, **options):
    columns = next(recording.points(**options)).columns
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return all_found(by_cell(rows, 12), TRUTH, 1).mean(), len(rows)


@pytest.fixture
def table(tmp_path):
    np.savez(tmp_path / "table.npz", angle_deg=ANGLES, response=TABLE)
    return tmp_path / "table.npz"


def test_points_are_right_where_an_ideal_array_fails(table):
    assert found_share(Recording(frame(), response=table, transmitters=3)) == (1, 24)
    assert found_share(Recording(frame(), array="ula12", transmitters=3))[0] < 0.7


@pytest.mark.parametrize(
    "options", [{"dense": True}, {"no_cleaning": True}, {"array_error": 0.001}]
)
def test_the_options_of_points(table, options):
    share, rows = found_share(Recording(frame(), response=table, transmitters=3), **options)
    assert share == 1 and rows <= 26


def test_the_other_sign_some_channels_and_fast_targets(table):
    opposite = frame(lambda angle_deg: coupled(angle_deg).conj())
    assert found_share(Recording(opposite, response=table, transmitters=3, conjugate=True))[0] == 1
    assert found_share(Recording(frame(), response=table, transmitters=3, channels="1:12"))[0] == 1
    fast = Recording(frame(speeds=SPEEDS + 64), response=table, transmitters=3)
    assert found_share(fast, unfold_doppler=True)[0] > 0.9 > found_share(fast)[0]


def test_a_dead_channel_is_left_out_of_the_table_too(table, caplog):
    broken = frame()
    broken[:, 5] = 0
    assert found_share(Recording(broken, response=table, transmitters=3))[0] == 1
    assert "channel 5 is dead" in caplog.text


def test_points_of_positions_off_the_lattice():
    recording = Recording(
        frame(lambda a: waves(UNEVEN, a), transmitters=2), positions=2 * UNEVEN, transmitters=2
    )
    assert found_share(recording) == (1, 24) and "arbitrary, 10 channels" in repr(recording.radar)


def test_points_and_images_of_a_plane_off_the_lattice():
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 2.5, (12, 3)) * [1, 0, 0.6]
    cells = frame_of(
        waves(places, np.array([30.0, -20]), np.array([-15.0, 25])), [3, -5], 3, snr_db=35
    )
    recording = Recording(cells, array=ArbitraryArray(places), transmitters=3)
    columns = next(recording.points(dense=True)).columns
    assert [*columns["angle_deg"], *columns["elevation_deg"]] == pytest.approx(
        [30, -20, -15, 25], abs=0.5
    )
    for method in ("fit", "iaa"):
        image = next(recording.images(method=method))
        u, w = np.unravel_index(image.power[8].argmax(), image.power.shape[1:])
        assert [image.u[u], image.w[w]] == pytest.approx([0.483, -0.259], abs=0.035)


@pytest.mark.parametrize("method", [None, "iaa"])
def test_an_image_has_each_target_with_its_power(method):
    array = ArbitraryArray.measured(ANGLES, TABLE)
    image = next(Recording(frame(), array=array, transmitters=3).images(method=method))
    assert repr(image).endswith(f"by {method or 'fit'}>")
    for cell, truth in enumerate(TRUTH):
        row = image.power[7 + 6 * cell : 10 + 6 * cell].sum(0)
        near = np.abs(image.u - np.sin(np.radians(truth))[:, None]) < 0.035
        expected = np.mean(np.abs(coupled(truth)) ** 2, -1)
        assert (near @ row).sum() > 0.9 * row.sum()
        assert (near @ row) / row.sum() == pytest.approx(expected / expected.sum(), abs=0.12)


def test_the_fit_makes_an_image_on_a_lattice_too():
    ideal = frame(lambda angle_deg: waves(np.arange(12) / 2, angle_deg))
    image = next(Recording(ideal, array="ula12", transmitters=3).images(method="fit"))
    peaks = np.sort(image.u[np.argsort(image.power[8])[-2:]])
    assert peaks == pytest.approx(np.sin(np.radians(TRUTH[0])), abs=0.01)


def test_what_needs_a_lattice_is_refused(table):
    recording = Recording(frame(), response=table, transmitters=3)
    for call in (
        lambda: recording.images(method="fft"),
        lambda: recording.images(method="cadmm"),
        lambda: recording.points(model="cadmm-ula12"),
    ):
        with pytest.raises(InputError, match="on a lattice"):
            call()


@pytest.mark.parametrize("conjugate", [False, True])
def test_gains_that_drifted_since_the_table_are_calibrated(table, tmp_path, conjugate):
    gains = np.exp(1j * np.random.default_rng(2).uniform(-2, 2, 12))

    def drifted(angle_deg):
        return gains * (coupled(angle_deg).conj() if conjugate else coupled(angle_deg))

    options = {"response": table, "transmitters": 3, "conjugate": conjugate}
    reflector = frame_of(drifted(np.array([20.0])), 0, 3, snr_db=45)
    Recording(reflector, **options).calibrate(20, out=tmp_path / "g.json")
    assert found_share(Recording(frame(drifted), **options))[0] < 0.3
    assert (
        found_share(Recording(frame(drifted), calibration=tmp_path / "g.json", **options))[0] == 1
    )


def test_a_boards_own_table_replaces_its_positions_and_inverted_channels(cli):
    """The table is measured with a reflector, in the board's own raw frames."""
    sweep, hardware = Sweep([1, 2, 3], 60e9, 30e12, 4e6, 64, 16, 60e-6), HARDWARE["iwr6843ods"]

    def chirps(*angle_deg):
        places = [[8 * np.sin(a), 8 * np.cos(a), 0] for a in np.radians(angle_deg)]
        return record(hardware, sweep, places, [0] * len(places), noise=2)

    spectra = np.fft.fft(
        [chirps(angle).reshape(16, 12, 64).sum(0) for angle in ANGLES] * np.hanning(65)[:-1]
    )
    np.savez("table.npz", angle_deg=ANGLES, response=spectra[..., np.abs(spectra[35, 0]).argmax()])
    Path("c.bin").write_bytes(two_lanes(chirps(25)))
    Path("c.cfg").write_text(profile(sweep))
    flags = ("c.bin", "--board", "iwr6843ods", "--chirp", "c.cfg", "--response", "table.npz")
    (row,) = cli("points", *flags, "--format", "csv", "--plot", "p.png").rows
    assert [row["x_m"], row["y_m"]] == pytest.approx([3.381, 7.250], abs=0.05)
    cli("image", *flags, "--out", "i.npz", "--plot", "i.png")
    image = np.load("i.npz")
    assert image["u"][image["power"][0].sum(0).argmax()] == pytest.approx(0.423, abs=0.02)
    assert "measured, 12 channels" in cli("info", *flags).out
