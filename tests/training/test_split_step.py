import numpy as np
import pytest

from keras_cadmm import LinearArray
from keras_cadmm._tensorflow import keras
from keras_cadmm.networks import SmoothedNMSE, UnfoldedNetwork
from keras_cadmm.training.split_step import SplitStep
from tests.support import assert_close, noise, slow

ARRAY = LinearArray([0, 1, 4, 6])


@pytest.mark.parametrize(
    ("kind", "parameterization"), [("admm", "paper"), slow("thadmm", "paper"), ("thadmm", "tuned")]
)
def test_it_equals_keras_own_steps(kind, parameterization):
    """SGD, unlike Adam, shows a gradient of the wrong size. The last batch is a short one."""
    rng = np.random.default_rng(0)
    y, x = (noise(rng, 7, size).astype(np.complex64) for size in (ARRAY.size, 15))
    outcomes = []
    for split in (False, True):
        network = UnfoldedNetwork(
            kind, ARRAY, 15, 2, rho=2, parameterization=parameterization, normalize=True
        )
        # The Gram matrix's lowest eigenvalue repeats, so rounding would choose its eigenvector.
        seeded = np.random.default_rng(1)
        for stage in network.stages:
            stage.w.assign_add(0.05 * seeded.standard_normal(stage.w.shape))
        start = np.concatenate([w.ravel() for w in network.get_weights()])
        network.compile(keras.optimizers.SGD(0.3), SmoothedNMSE(), jit_compile=False)
        if split:
            step = SplitStep(network)
            network.train_step, network.predict_step = step.train, step.predict
        losses = network.fit(y, x, 4, epochs=2, shuffle=False, verbose=0).history["loss"]
        moved = np.concatenate([w.ravel() for w in network.get_weights()]) - start
        outcomes.append((np.array(losses), moved, network.predict(y, verbose=0)))
    assert np.abs(outcomes[0][1]).max() > 0.005
    for expected, actual in zip(*outcomes, strict=True):
        assert_close(actual, expected, 1e-3)
