import re
from argparse import ArgumentParser

import numpy as np
import pytest

from keras_cadmm.cli import train
from keras_cadmm.training.data import validation_scenes
from keras_cadmm.training.run_settings import flat_settings, run_name
from tests.support import ROOT, SLA30, plane_waves


def job_of(flags):
    parser = ArgumentParser()
    train.add_arguments(parser)
    return train._job(parser.parse_args(flags.split()))


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        ("", "cadmm-sla30/default"),
        ("--layers 30 --steps 1900 --seed 0", "cadmm-sla30/default"),
        ("--model lista --recipe paper", "lista-sla30/paper"),
        ("--layers 10 --learning-rate 1e-3", "cadmm-sla30/default,layers=10,learning_rate=0.001"),
        ("--snr=-5,20 --gap 1 --seed 3", "cadmm-sla30/default,seed=3,snr_db=-5,20,gap=1"),
        ("--array ula8 --spacing 0.4", "cadmm-ula8/default,spacing=0.4"),
        (
            "--phase-error-deg 5 --most-targets 2",
            "cadmm-sla30/default,most_targets=2,phase_error_deg=5",
        ),
        ("--array aop --grid-size 32,16", "cadmm-aop/default,grid_size=32,16"),
        ("--recipe image --array ula8", "image-ula8/image"),
        ("--recipe fit --model chadmm", "fit-sla30/fit,model=chadmm"),
    ],
)
def test_a_runs_name_shows_what_differs_from_the_defaults(flags, name):
    assert re.fullmatch(re.escape(name) + r"_\d{8}-\d{6}-[0-9a-f]{4}", run_name(job_of(flags)))


def test_a_name_with_every_flag_fits_in_a_folders_name():
    job = job_of(
        "--fine-tune cadmm-ula8 --steps 123456 --batch-size 1234 --learning-rate 0.0123456 --gap "
        "0.123456 --snr 1.23456,12.3456 --seed 1234567890 --most-targets 2 --output-margin 0.01234 "
        "--gain-error-db 0.123456 --phase-error-deg 1.23456 --spacing 0.456789"
    )
    assert "fine_tuned_from=" in run_name(job) and len(run_name(job).split("/")[1]) < 200


def test_the_settings_are_flat():
    settings = flat_settings(job_of("--recipe paper --layers 4"))
    assert {type(value) for value in settings.values()} <= {int, float, bool, str}
    expected = {"recipe": "paper", "layers": 4, "snr_db": "15,15", "clip_norm": "none"}
    assert expected.items() <= settings.items()


def test_snr_and_gap_set_the_scenes():
    scenes = validation_scenes(job_of("--snr 7 --gap 3"))
    distance = np.abs(scenes.frequency[:, :, None] - scenes.frequency[:, None, :])
    gaps = np.minimum(distance, 1 - distance)[:, *np.triu_indices(8, 1)]
    assert np.nanmin(gaps) == pytest.approx(3 / 30, rel=1e-2)
    angle_deg = np.degrees(np.arcsin(2 * np.nan_to_num(scenes.frequency)))
    signal = plane_waves(SLA30, angle_deg, np.nan_to_num(scenes.amplitude))
    ratio = np.mean(np.abs(scenes.snapshots - signal) ** 2, -1) / np.mean(np.abs(signal) ** 2, -1)
    assert -10 * np.log10(ratio.mean()) == pytest.approx(7, abs=0.1)


@pytest.mark.parametrize("flag", ["--snr=10", "--gap=1"])
def test_flags_for_scenes_are_refused_with_ones_own_data(flag, refused):
    data = ROOT / "tests/fixtures/labelled-format-1.npz"
    assert "whose scenes are not simulated" in refused("train", "--data", data, flag)
