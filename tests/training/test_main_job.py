"""The README's first command, whole: `python scripts/train.py --model cadmm`."""

import csv
import sys

import numpy as np
import pytest
import scipy.io

from keras_cadmm import Estimator
from keras_cadmm._tensorflow import tf
from keras_cadmm.inference.folder import read_model
from tests.support import ROOT, SLA30, run, shared

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def version(tmp_path_factory):
    folder = tmp_path_factory.mktemp("main-job")
    run(sys.executable, ROOT / "scripts/train.py", "--model", "cadmm", cwd=folder)
    return folder / "saved_models/cadmm-sla30/1"


@pytest.mark.parametrize("snr_db", [5, 15, 25])
def test_it_beats_the_papers_recipe_on_the_papers_measures(version, snr_db):
    with (ROOT / "docs/paper/sla30/cadmm.csv").open() as file:
        (paper,) = (row for row in csv.DictReader(file) if float(row["snr_db"]) == snr_db)
    scores = read_model(version).record["scores"]["cadmm-net"]
    column = scores["snr_db"].index(snr_db)
    assert scores["detection_rate"][column] > float(paper["paper_detection"])
    assert scores["nmse_db"][column] < float(paper["paper_nmse_db"])


def test_it_finds_both_reflectors_of_a_real_recording(version):
    recording = scipy.io.loadmat(shared("recordings/cascade_two_reflectors.mat"))
    y = recording["bv_final"][:1, list(SLA30.positions)]
    by_the_kernel = Estimator.load(version, "kernel").estimate(y).angle_deg
    model = tf.saved_model.load(str(version))
    reply = model.signatures["serving_default"](iq=np.stack([y.real, y.imag], -1).astype("f"))
    for angle_deg in (by_the_kernel, reply["angle_deg"].numpy()):
        np.testing.assert_allclose(np.sort(angle_deg[0, :2]), [0, 7], atol=0.5)
