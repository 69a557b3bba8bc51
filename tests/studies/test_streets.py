from dataclasses import replace

import numpy as np
import pytest

from keras_cadmm.radar import Capture, range_doppler
from keras_cadmm.radar.simulation.paths import echoes_of, echoes_of_many
from keras_cadmm.radar.simulation.street import Street
from keras_cadmm.studies.benchmark import division, driving, images
from keras_cadmm.studies.benchmark.streets import (
    TI_OFFSETS,
    StreetRadar,
    f_score,
    precision_and_coverage,
)
from keras_cadmm.studies.benchmark.timing import Setup

BOARD = StreetRadar("awr1642boost", 64, 60e-6)


def test_the_f_score_is_that_of_the_best_threshold():
    axes, power = [np.array([1.0, 2, 3]), np.array([-0.5, 0, 0.5])], np.zeros((3, 3))
    truth = np.array([[1.2, 0.03], [2, 0.5], [2.1, 0.5], [3, -0.46]])
    power[0, 1], power[2, 2], power[1, 2], power[0, 0] = 100, 5, 10, 1
    assert f_score(power, axes, truth) == pytest.approx(2 * (2 / 3) * (3 / 4) / (2 / 3 + 3 / 4))
    assert f_score(0 * power, axes, truth) == 0


def test_many_points_give_the_echoes_of_each_and_a_far_wall_has_20_db():
    radar = BOARD.recording(np.zeros((1, 64, 8, 128), "F")).radar
    radar, rng = replace(radar, capture=Capture(125, 64, transmitters=2)), np.random.default_rng(0)
    scene = rng.uniform(1, 9, (3, 3)), rng.normal(size=(3, 3)), np.array([1, 2j, -3])
    np.testing.assert_allclose(echoes_of_many(radar, *scene), echoes_of(radar, *scene), atol=1e-4)
    end_m = radar.chirp.range_m(110, 125)
    wall = Street(np.array([[0, end_m, 0]]), np.zeros((1, 3)), np.ones(1), end_m).echoes(radar)
    noise = rng.normal(0, 0.5**0.5, (*wall.shape, 2)) @ [1, 1j]
    signal, floor = (np.abs(range_doppler(frame)) ** 2 for frame in (wall, noise))
    assert signal.max() / floor.mean() == pytest.approx(100, rel=0.05)


@pytest.mark.parametrize(
    ("index", "image", "points"), [(0, 0.94, (0.92, 0.94)), (1, 0.86, (0.86, 0.86))]
)
def test_the_scores_on_streets(index, image, points):
    rows = []
    for scene in (BOARD.scene((23, seed)) for seed in range(6)):
        recording = BOARD.recording(scene.frames[index][None])
        (found,), (dense,) = recording.images(), recording.points(dense=True)
        score = f_score(found.power, [found.range_m, found.u], scene.truth)
        rows.append([score, *precision_and_coverage(dense, scene.truth)])
    assert (np.mean(rows, 0) >= [image, *points]).all()


def test_the_benchmark_ranks_the_methods(monkeypatch):
    monkeypatch.setattr(images, "BOARDS", {StreetRadar("awr1642boost", 16, 60e-6): (1, 1)})
    monkeypatch.setattr(images, "_ADMM_FACTORS", (1,))
    rows = {row[0].strip(): row[1:] for row in images.images(Setup(None, 1, 1)).rows[1:]}
    scores = [float(rows[name][0]) for name in ("fft", "capon", "the network")]
    assert scores == sorted(scores) and all(float(row[2]) > 0 for row in rows.values())


def test_it_takes_doppler_division_on_a_board_without_a_model_for_points(monkeypatch):
    board = StreetRadar("awr2944evm", 48, 40e-6, TI_OFFSETS)
    monkeypatch.setattr(images, "BOARDS", {board: (1, 1)})
    monkeypatch.setattr(images, "_ADMM_FACTORS", (1,))
    rows = {row[0].strip(): row[1:] for row in images.images(Setup(None, 1, 1)).rows[1:]}
    assert float(rows["fft"][0]) < 0.5 < 0.9 < float(rows["the network"][0])


def test_the_benchmark_of_doppler_division_runs():
    found = [float(row[2].rstrip("%")) for row in division.division_table(Setup(None, 1, 1)).rows]
    assert len(found) == 7 and min(found[0], found[-1]) >= 95


def test_the_benchmark_of_driving_runs(monkeypatch):
    monkeypatch.setattr(driving, "_VEHICLES", driving._VEHICLES[:1])
    monkeypatch.setattr(driving, "_CASCADE", driving._CASCADE._replace(loops=16))
    monkeypatch.setattr(driving, "_SPEEDS_M_PER_S", (20,))
    streets, cascade, traffic, rails = driving.driving(Setup(None, 1, 1))
    row = dict(zip(streets.header, streets.rows[1], strict=True))
    assert float(row["right before"]) < 0.5 < 0.9 < float(row["right"]) and row["NaN"] == "0"
    assert float(cascade.rows[0][1]) < 0.5 < 0.9 < float(cascade.rows[1][1])
    assert [row[-1] for row in traffic.rows] == ["0"] * 5
    assert all(float(row[1].rstrip("%")) > 50 for row in rails.rows)
