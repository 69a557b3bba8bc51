"""The paper's networks as Keras objects. Importing this registers them for `.keras` files."""

from keras_cadmm.networks.constraints import HermitianProjection
from keras_cadmm.networks.layers import ADMMLayer, LISTALayer, SoftThreshold
from keras_cadmm.networks.loading import load
from keras_cadmm.networks.loss import ComplexLoss, SmoothedNMSE
from keras_cadmm.networks.metrics import DetectionRate
from keras_cadmm.networks.models import UnfoldedNetwork
from keras_cadmm.networks.scenes import scene_dataset, true_spectrum
from keras_cadmm.networks.tensorboard import TensorBoard

__all__ = [
    "ADMMLayer",
    "ComplexLoss",
    "DetectionRate",
    "HermitianProjection",
    "LISTALayer",
    "SmoothedNMSE",
    "SoftThreshold",
    "TensorBoard",
    "UnfoldedNetwork",
    "load",
    "scene_dataset",
    "true_spectrum",
]
