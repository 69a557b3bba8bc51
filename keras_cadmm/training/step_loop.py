"""Several training steps in one call, so that the device need not wait for Python."""

from collections.abc import Callable
from typing import Any

from keras_cadmm._tensorflow import keras, tf
from keras_cadmm.training.recipes import Recipe

_MOST_STEPS_IN_A_CALL = 20  # Ctrl-C and the progress bar wait for a call's end
_FEWEST_CALLS = 30  # each call gives one point of the loss curve


def steps_per_call(recipe: Recipe) -> int:
    """How many steps the device takes before Python reads the loss.

    It divides an epoch, since Keras would otherwise run past the epoch's end.
    """
    most = max(1, min(_MOST_STEPS_IN_A_CALL, recipe.steps // _FEWEST_CALLS))
    return max(steps for steps in range(1, most + 1) if recipe.steps_per_epoch % steps == 0)


def train_function(model: keras.Model, last_step: int) -> Callable[[Any], dict[str, tf.Tensor]]:
    """A function that takes the model's `steps_per_execution` steps, but none beyond the last.

    Keras' own loop for that fails under `MirroredStrategy`, with a placeholder that is never fed.
    It also takes seconds longer to compile.
    """

    def take_a_step(batch: Any) -> None:
        model.distribute_strategy.run(model.train_step, (batch,))

    if model.jit_compile:
        take_a_step = tf.function(take_a_step, jit_compile=True, autograph=False)

    @tf.function(autograph=False)
    def take_steps(batches: Any) -> dict[str, tf.Tensor]:
        def take_one_more(taken: tf.Tensor) -> list[tf.Tensor]:
            take_a_step(next(batches))
            return [taken + 1]

        left = last_step - tf.cast(model.optimizer.iterations, tf.int32)
        count = tf.minimum(model.steps_per_execution, left)
        tf.while_loop(lambda taken: taken < count, take_one_more, [0], parallel_iterations=1)
        return dict(model.get_metrics_result())

    return take_steps


def announcing_trace(
    take_steps: Any, when_traced: Callable[[], object]
) -> Callable[[Any], dict[str, tf.Tensor]]:
    """The same `tf.function`, whose first call runs `when_traced` between tracing and compiling."""
    is_traced = False

    def call(batches: Any) -> dict[str, tf.Tensor]:
        nonlocal is_traced
        if not is_traced:
            take_steps.get_concrete_function(batches)
            is_traced = True
            when_traced()
        metrics: dict[str, tf.Tensor] = take_steps(batches)
        return metrics

    return call
