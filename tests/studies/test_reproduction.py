import numpy as np

from keras_cadmm import LinearArray
from keras_cadmm.evaluation import score_spectra, simulate
from keras_cadmm.inference.classical import lasso
from keras_cadmm.studies.reproduction.admm_search import tuned_admm


def test_tuned_admm_beats_settings_on_either_side_on_new_scenes():
    array = LinearArray.named("ula30")
    scenes = simulate(array, 200, 15, seed=7)
    tuned = score_spectra(tuned_admm(array, 50).spectrum(scenes.snapshots), scenes, array)
    rms = np.sqrt(np.mean(np.abs(scenes.snapshots) ** 2, -1, keepdims=True))
    for tau, rho in ((0.9, 3), (0.6, 0.3)):
        spectra = lasso.admm(scenes.snapshots / rms, array, 256, tau, rho, 30).z * rms
        other = score_spectra(spectra, scenes, array)
        assert tuned.detection_rate.mean() > other.detection_rate.mean() + 0.05
        assert tuned.nmse.mean() < other.nmse.mean()
