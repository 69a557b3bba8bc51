"""The paper's networks as Keras objects. Importing this registers them for `.keras` files."""

from keras_cadmm.networks.constraints import HermitianProjection
from keras_cadmm.networks.layers import ADMMLayer, LISTALayer, SoftThreshold
from keras_cadmm.networks.loss import SmoothedNMSE
from keras_cadmm.networks.models import UnfoldedNetwork
from keras_cadmm.networks.tensorboard import TensorBoard

__all__ = [
    "ADMMLayer",
    "HermitianProjection",
    "LISTALayer",
    "SmoothedNMSE",
    "SoftThreshold",
    "TensorBoard",
    "UnfoldedNetwork",
]
