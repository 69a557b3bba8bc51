"""How a served function is run: on the CPU, in parts side by side, each part on one thread.

The usual executor hands operations between threads, which takes longer than most of ours. The
single-threaded one is faster, but has three rules:

- It runs only on a CPU, and cannot hand an operation to another device. So everything is pinned to
  the CPU, also where TensorFlow or TF Serving has a GPU.
- It cannot reach a variable on a GPU, where a loader puts them if it can. So the variables are
  read outside, and it gets their values.
- It must get no `tf.cond`, for which it would wait on the very threads that it holds. A user's own
  model may have one, so it gets the usual executor.
"""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from keras_cadmm._tensorflow import CPU, tf
from keras_cadmm.inference.graph.network import Graph, OwnGraph

Reply = dict[str, tf.Tensor]
Endpoint = Callable[[tf.Tensor], Reply]

PART_ROWS = 256
_ONE_THREAD = "SINGLE_THREADED_EXECUTOR"


def in_parts(
    function: Endpoint, network: Graph | None, signature: tf.TensorSpec, *, loops: bool
) -> Endpoint:
    """`function`, which uses the variables of `network`, as an endpoint of a SavedModel.

    A function that `loops` over its rows gets a second graph, for one row.
    """
    variables = [] if network is None else network.variables
    executor = None if isinstance(network, OwnGraph) else _ONE_THREAD
    for_many = for_one = _Part(function, network, signature.shape, executor)
    if loops:
        for_one = _Part(function, network, [1, *signature.shape[1:]], executor)

    def call(iq: tf.Tensor) -> Reply:
        values = [variable.read_value() for variable in variables]
        with tf.device(CPU):
            # A session does not hold a request to the signature's shape, so the graph must.
            iq = tf.ensure_shape(iq, signature.shape)
            return tf.cond(
                tf.shape(iq)[0] == 1,
                # Given `iq` itself, TensorFlow would infer one row in the other branch too.
                lambda: for_one(tf.gather(iq, [0]), values),
                lambda: _side_by_side(for_many, iq, values),
            )

    return tf.function(call, autograph=False)


class _Part:
    """The graph of `function`, whose second argument is the values of the network's variables."""

    def __init__(
        self, function: Endpoint, network: Graph | None, shape: Any, executor: str | None
    ) -> None:
        def pinned(iq: tf.Tensor, values: list[tf.Tensor]) -> Reply:
            with tf.device(CPU), nullcontext() if network is None else network.reading(values):
                return function(iq)

        variables = [] if network is None else network.variables
        inputs = tf.TensorSpec(shape), [tf.TensorSpec(each.shape, each.dtype) for each in variables]
        graph = tf.function(pinned, autograph=False, experimental_attributes={"_noinline": True})
        with tf.experimental.function_executor_type(executor):
            self.graph, self._executor = graph.get_concrete_function(*inputs), executor

    def __call__(self, iq: tf.Tensor, values: list[tf.Tensor]) -> Reply:
        with tf.experimental.function_executor_type(self._executor):
            return self.graph(iq, values)


def _side_by_side(part: _Part, iq: tf.Tensor, values: list[tf.Tensor]) -> Reply:
    count = tf.maximum((tf.shape(iq)[0] + PART_ROWS - 1) // PART_ROWS, 1)
    empty = {
        name: tf.TensorArray(output.dtype, count, infer_shape=False, element_shape=output.shape)
        for name, output in part.graph.structured_outputs.items()
    }

    def step(index: tf.Tensor, done: dict[str, tf.TensorArray]) -> tuple[tf.Tensor, Any]:
        reply = part(iq[index * PART_ROWS : (index + 1) * PART_ROWS], values)
        return index + 1, {name: done[name].write(index, reply[name]) for name in done}

    _, done = tf.while_loop(
        lambda index, _: index < count, step, (0, empty), parallel_iterations=64
    )
    return {name: replies.concat() for name, replies in done.items()}
