"""Each part of `keras-cadmm benchmark` runs briefly here, or in the test that `ELSEWHERE` names."""

import numpy as np
import pytest

from keras_cadmm import LinearArray
from keras_cadmm.cli.benchmark import _PARTS
from keras_cadmm.radar import simulate_frame

ELSEWHERE = {"images", "driving"}  # in test_streets.py, with fewer boards
# For each part, a row that it must print with a number in it.
ROWS = {
    "compare": "spectrum: XLA at its best",
    "threads": "estimate: us for one, 99th percentile",
    "start": "cascade, 15 dB",
    "grid": "4096",
    "size": "3,906",
    "live": "streets, awr1843boost: dense points",
    "frames": "128 x 8 x 256: points, from int16 on disk to CSV",
    "served": "serving_default: this model",
    "text": "(1+2j)",
    "data": "tf.data, recipe paper",
    "networks": "thlista",
    "boards": "calibrated on itself",
    "crowded": "sla30, 12 targets, noise unknown",
    "planar": "aop1843",
    "faults": "noisy receiver",
    "advice": "lanes",
    "joint": "us a covariance, T = 10, 100, 10000",
    "missing": "with missing=",
}
RIVALS = (
    "XLA at its best",
    "Keras under XLA",
    "Keras as a graph",
    "SavedModel",
    "ADMM-Net under XLA",
)


def rows_of(cli, part, *flags):
    flags = ["--model", "cadmm-ula8", "--batch", 16, "--rounds", 1, *flags]
    lines = cli("benchmark", "--parts", part, *flags).out.splitlines()
    cells = [[cell.strip() for cell in line.split("  ") if cell] for line in lines if line]
    return {name: values for name, *values in cells}


@pytest.mark.parametrize("part", sorted(_PARTS.keys() - ELSEWHERE))
def test_a_part_runs(cli, part):
    rows = rows_of(cli, part, *["--plot", "part.png"] * (part in ("crowded", "faults", "joint")))
    assert any(character.isdigit() for character in "".join(rows[ROWS[part]]))
    if part == "compare":  # methods are timed only if they give the same answers
        for rival in RIVALS:
            assert rows[f"spectrum: {rival}"][-2:] == rows["spectrum: kernel"][-2:]
        assert float(rows["targets: kernel"][-2]) > 0.4
    if part == "frames":
        assert rows["128 x 8 x 256: detect"][-2] == "50"
    if part == "faults":
        assert rows["noisy receiver"][-4] == "100.0%" and float(rows["noisy receiver"][-3]) > 20
    if part == "advice":
        assert rows["right"] == ["8", "0", "0"] and rows["lanes"][-1] == "100.0%"
    if part == "boards":
        assert float(rows["calibrated on itself"][-1]) < 0.1
        assert any("Boards that list a single target twice" in title for title in rows)
    if part == "missing":
        assert any("3 of 10 channels" in title for title in rows)
    if part == "text":
        assert "MB/s" in rows
    if part == "data":
        assert [name.split()[-1] for name in rows][-4:] == ["default", "image", "paper", "NumPy"]


def test_the_part_live_times_a_given_frame(cli, refused):
    targets = [(20, 3, -20, 1), (40, -5, 30, 1)]
    frame = simulate_frame(LinearArray.named("ula8"), targets, 32, 64, 2, noise_variance=1)
    np.save("frame.npy", frame)
    rows = rows_of(cli, "live", "--frame", "frame.npy")
    assert rows["the given frame: points"][-1] == "2"
    assert rows["the given frame: scipy.fft.fft2"][1] == "1.00"

    np.save("six.npy", frame[:, :6])
    assert "8 channels" in refused("benchmark", "--parts", "live", "--frame", "six.npy")
    assert "without the part live" in refused("benchmark", "--frame", "frame.npy")
