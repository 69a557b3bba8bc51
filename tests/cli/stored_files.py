"""Files that describe an array of their own: labelled snapshots, and a model folder."""

from pathlib import Path

import numpy as np

from keras_cadmm.inference.folder import write_model
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.weights import FrozenWeights
from tests.support import plane_waves


def labelled(name, array, angle_deg=40, **others):
    y = plane_waves(array, [[angle_deg]], [[1]])
    geometry = {"positions": array.positions, "spacing": array.spacing}
    np.savez(name, **{"snapshots": y, "angle_deg": [[angle_deg]]} | geometry | others)


def model_folder(path, array, gains=None):
    model = InferenceModel(array, FrozenWeights.untrained(array, depth=3))
    write_model(Path(path), model.adapted(None, gains, False), {})
