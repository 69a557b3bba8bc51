"""What starts the fit: by default, in a named model, and in a model folder."""

import json
import pickle

import numpy as np
import pytest

from keras_cadmm import Estimator, InputError, LinearArray, PlanarArray
from keras_cadmm.evaluation import score_targets, simulate
from keras_cadmm.inference import fit_constants
from keras_cadmm.inference.folder import read_model, write_model
from tests import ablation
from tests.boards import FLOORS, PAIRS, Board, all_found, beam_peak
from tests.support import SLA30, agreement, plane_waves

LINEAR = ["sla30", "ula8", "ula12", "ula16", "ula30", "ula86"]


@pytest.mark.parametrize("name", LINEAR)
def test_the_default_has_the_small_networks_targets_and_the_deep_ones_spectrum(name):
    default = pickle.loads(pickle.dumps(Estimator.for_array(LinearArray.named(name))))
    small, deep = (Estimator.load(f"{kind}-{name}") for kind in ("fit", "cadmm"))
    y = simulate(default.array, 200, 5, 1).snapshots
    np.testing.assert_array_equal(default.spectrum(y), deep.spectrum(y))
    np.testing.assert_array_equal(default.estimate(y).angle_deg, small.estimate(y).angle_deg)
    assert not np.array_equal(deep.estimate(y).angle_deg, small.estimate(y).angle_deg, True)


@pytest.mark.parametrize("snr_db", [0, 5, 15, 25])
@pytest.mark.parametrize("name", [*LINEAR, "xwr1843", "aop"])
def test_the_default_finds_as_much_as_the_deep_network(name, snr_db):
    deep = Estimator.load(f"cadmm-{name}")
    scenes, rates = simulate(deep.array, 4000, snr_db, 2), []
    for estimator in (Estimator.for_array(deep.array), deep):
        found = estimator.estimate(scenes.snapshots, 0.05)
        elevation = [found.elevation_deg] if isinstance(deep.array, PlanarArray) else []
        scores = score_targets(found.angle_deg, found.amplitude, scenes, deep.array, *elevation)
        rates.append((np.nanmean(scores.detection_rate), scores.false_targets.mean()))
    assert rates[0][0] > rates[1][0] - 0.01 and rates[0][1] < rates[1][1] + 0.01


def test_the_default_holds_the_floors_of_real_boards():
    estimator, found = Estimator.for_array(LinearArray.named("ula8")), []
    for board in map(Board, range(5000, 5100)):
        error = beam_peak(board.lone(50)[0])[1].mean()
        for y, angle_deg in (board.pairs(50, *pair) for pair in PAIRS):
            targets = estimator.estimate(y, array_error=error)
            found.append(all_found(targets.angle_deg, beam_peak(board.echo(angle_deg))[0]).mean())
    assert (np.reshape(found, (-1, len(PAIRS))).mean(0) >= FLOORS).all()


@pytest.fixture
def started(tmp_path):
    model = read_model("cadmm-sla30").model.started_by(read_model("fit-sla30").weights, "start")
    write_model(tmp_path, model, {})
    return tmp_path


def test_a_folder_keeps_its_start_on_another_order_of_the_channels(started):
    order = np.random.default_rng(0).permutation(30)
    array = LinearArray(np.array(SLA30.positions)[order] + 3, 0.4)
    y = simulate(array, 100, 15).snapshots
    loaded, default = Estimator.load(started, array=array), Estimator.for_array(array)
    np.testing.assert_array_equal(loaded.estimate(y).angle_deg, default.estimate(y).angle_deg)
    np.testing.assert_array_equal(loaded.spectrum(y), default.spectrum(y))
    assert agreement(loaded.estimate(plane_waves(array, [20], [1])).angle_deg[:1], [20]) == 1
    assert json.loads((started / "model.json").read_text())["format_version"] == 1


def test_a_damaged_start_is_refused(started):
    (started / "start.npz").write_bytes((started / "weights.npz").read_bytes())
    with pytest.raises(InputError, match=r"start\.npz does not match its checksum"):
        Estimator.load(started)


def test_export_refuses_a_start_that_it_cannot_use(refused):
    command = ("export", "cadmm-sla30", "--out", "model", "--start")
    assert "--start: expected a start for the positions" in refused(*command, "fit-ula30")
    assert "hold only one network" in refused(*command, "fit-sla30", "--format", "c")


def test_the_fit_recipe_raises_the_output_threshold_and_has_its_own_folder(cli, quick_export):
    command = ("train", "--recipe", "fit", "--array", "ula8", "--layers", 1, "--steps", 2)
    cli(*command), cli(*command, "--output-margin", 0)
    raised, plain = (read_model(f"saved_models/fit-ula8/{n}").weights.beta for n in (1, 2))
    np.testing.assert_allclose(raised - plain, [0, 0.055], atol=1e-6)


def test_the_ablation_takes_out_every_constant():
    assert set(ablation.WITHOUT) == {name for name in vars(fit_constants) if name.isupper()}
