import numpy as np
import pytest

from keras_cadmm import Estimator, InputError
from keras_cadmm.evaluation import score_targets, simulate
from keras_cadmm.radar import calibrate, read_calibration, write_calibration
from tests.support import SLA30, noise, plane_waves

RNG = np.random.default_rng(0)
GAINS = 10 ** (RNG.normal(0, 2, 30) / 20) * np.exp(1j * np.radians(RNG.normal(0, 30, 30)))


def test_calibration_restores_the_detection_rate(cli):
    echo = plane_waves(SLA30, np.full((50, 1), -12), noise(RNG, 50, 1))
    np.save("reflector.npy", GAINS * echo + 0.1 * noise(RNG, 50, 30))
    cli("calibrate", "reflector.npy", "--array", "sla30", "--angle", "-12", "--out", "gains.json")
    scenes = simulate(SLA30, 2000, 15)
    signal = simulate(SLA30, 2000, np.inf).snapshots
    # The gains act on the signal alone, so undoing them leaves unequal noise in the channels.
    measured = scenes.snapshots + (GAINS - 1) * signal

    def rate(y, calibration=None):
        found = Estimator.for_array(SLA30, calibration=calibration).estimate(y, 0.05)
        return score_targets(found.angle_deg, found.amplitude, scenes, SLA30).detection_rate.mean()

    ideal = rate(scenes.snapshots)
    assert rate(measured) < ideal - 0.2
    assert rate(measured, read_calibration("gains.json")) > ideal - 0.02


@pytest.mark.parametrize("conjugate", [False, True])
def test_one_clean_snapshot_gives_the_gains_up_to_a_factor(conjugate):
    wave = plane_waves(SLA30, [20], [3j])
    found = calibrate(GAINS * (wave.conj() if conjugate else wave), SLA30, 20, conjugate=conjugate)
    np.testing.assert_allclose(found / found[0], GAINS / GAINS[0])
    assert np.mean(np.abs(found) ** 2) == pytest.approx(1)


def test_format_1_and_plain_vectors_are_read(tmp_path):
    (tmp_path / "a.json").write_text('{"format_version": 1, "gains": [[1, 0], [0.5, -2]]}')
    np.save(tmp_path / "b.npy", [[1, 0.5 - 2j]])
    (tmp_path / "c.csv").write_text("1+0i\n0.5-2i\n")
    for name in ("a.json", "b.npy", "c.csv"):
        assert read_calibration(tmp_path / name).tolist() == [1, 0.5 - 2j]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format_version": 3}', "format 1 or 2, got 3. A newer"),
        (
            '{"format_version": 2, "width": 4, "channels": [0, 0], "positions": [0, 1], '
            '"spacing": 0.5, "conjugate": false, "gains": [[1, 0], [1, 0]]}',
            "gains, channels and positions do not match",
        ),
        ('{"format_version": 1', "not a complete calibration file: the JSON breaks off"),
        ("1j\n", "one gain a channel"),
    ],
)
def test_bad_calibration_files_are_refused(text, message, tmp_path):
    (tmp_path / "gains.json").write_text(text)
    with pytest.raises(InputError, match=message):
        read_calibration(tmp_path / "gains.json")


def test_poor_recordings_are_named(caplog):
    with pytest.raises(InputError, match=r"none in \[3\]"):
        calibrate(GAINS * (np.arange(30) != 3), SLA30, 0)
    calibrate(noise(RNG, 40, 30), SLA30, 0)
    assert "may be poor" in caplog.text


@pytest.mark.parametrize("comment", ["# board 3", "// board 3", "% board 3\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_calibration_file_may_have_comment_lines(tmp_path, comment, encoding):
    write_calibration(path := tmp_path / "g.json", gains := [1, 2j, -3])
    path.write_text(f"{comment}\n{path.read_text()}{comment}", encoding)
    assert read_calibration(path).tolist() == gains
