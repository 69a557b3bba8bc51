"""What a user might write. The tests also give this file to --import."""

import keras
import tensorflow as tf

from keras_cadmm import networks

register = keras.saving.register_keras_serializable("tests")


def power(u):
    return tf.math.real(u) ** 2 + tf.math.imag(u) ** 2


def garrote(u, beta):
    keep = tf.nn.relu(1 - beta**2 / tf.maximum(power(u), 1e-12))
    return u * tf.complex(keep, 0 * keep)


@register
class Garrote(networks.ADMMLayer):
    def threshold(self, u):
        return garrote(u, self.beta)


@register
class GarroteLISTA(networks.LISTALayer):
    def threshold(self, u):
        return garrote(u, self.beta)


@register
class Momentum(networks.ADMMLayer):
    """It has a weight of its own, and carries the last state. Untrained, it is its parent."""

    def build(self, input_shape):
        super().build(input_shape)
        self.momentum = self.add_weight(name="momentum", shape=(), initializer="zeros")

    def zero_state(self, y):
        return [super().zero_state(y)] * 2

    def call(self, inputs):
        (u, u_last), y_f = self.unpack(inputs)
        z = self.threshold(u)
        push = tf.complex(self.momentum, 0.0) * (u - u_last)
        return [self.solve(y_f, 2 * z - u) + u - z + push, u]


@register
class Gated(networks.ADMMLayer):
    """It has a layer inside, which is built at its first call."""

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.gate = keras.layers.Dense(1, "sigmoid", keras.initializers.GlorotUniform(1))

    def threshold(self, u):
        keep = self.gate(power(u)[..., None] - self.beta)[..., 0]
        return u * tf.complex(keep, 0 * keep)


@register
class Decoupled(networks.UnfoldedNetwork):
    """A subclass with a learned matrix in front."""

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        shape = (self.array.size, self.array.size)
        self.matrix = self.add_weight(name="matrix", shape=shape, initializer="identity")

    def call(self, y):
        return super().call(y @ tf.cast(self.matrix, y.dtype))


class Reversed(keras.layers.Layer):
    """It is not registered."""

    def call(self, y):
        return y[..., ::-1]
