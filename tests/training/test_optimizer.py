"""The learning rates that a recipe gives to each sort of weight."""

from dataclasses import replace

import numpy as np
import pytest

from keras_cadmm import LinearArray
from keras_cadmm._tensorflow import keras, tf
from keras_cadmm.training.fit import initial_network
from keras_cadmm.training.optimizer import Adam
from keras_cadmm.training.recipes import RECIPES, Job


@pytest.mark.parametrize(("kind", "imaginary_step"), [("cadmm", 0.001), ("admm", 0.01)])
def test_scalars_and_the_imaginary_parts_of_eigenvalues_have_their_own_rates(kind, imaginary_step):
    """Adam's first step is as long as the learning rate, whatever the gradient."""
    rates = dict(learning_rate=0.01, scalar_rate=3, imaginary_rate=0.1, cosine_decay=False)
    recipe = replace(RECIPES["default"], clip_norm=None, **rates)
    job = Job(kind, LinearArray.named("ula4"), recipe, depth=1)
    layer = initial_network(job).stages[0]
    own_matrix = keras.Variable(np.zeros((4, 3), "f"))  # as a user's layer may have
    weights = [*layer.weights, own_matrix]
    before = [weight.numpy() for weight in weights]

    Adam(job).apply([tf.ones(weight.shape) for weight in weights], weights)

    w, rho, beta, own = (old - new.numpy() for old, new in zip(before, weights, strict=True))
    np.testing.assert_allclose(w[..., 0], 0.01, rtol=1e-3)
    np.testing.assert_allclose(w[..., 1], imaginary_step, rtol=1e-3)
    np.testing.assert_allclose([rho, beta], 0.03, rtol=1e-3)
    np.testing.assert_allclose(own, 0.01, rtol=1e-3)
