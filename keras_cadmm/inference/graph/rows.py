"""Control flow that differs from row to row, on nested tensors whose first axis is the batch."""

from collections.abc import Callable
from typing import TypeVar

from keras_cadmm._tensorflow import tf

Rows = TypeVar("Rows")


def select(condition: tf.Tensor, chosen: Rows, other: Rows) -> Rows:
    """Each row from `chosen` where `condition` `[B]` holds, else from `other`."""

    def pick(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
        return tf.where(condition[(slice(None), *[None] * (a.shape.rank - 1))], a, b)

    selected: Rows = tf.nest.map_structure(pick, chosen, other)
    return selected


def repeat(
    step: Callable[[Rows], Rows], state: Rows, *, where: Callable[[Rows], tf.Tensor], limit: int
) -> Rows:
    """Apply `step` to the rows for which `where` holds, until none does, at most `limit` times.

    Rows that have finished cost nothing more.
    """

    def body(*flat: tf.Tensor) -> list[tf.Tensor]:
        rows = tf.where(where(tf.nest.pack_sequence_as(state, flat)))
        live = tf.nest.pack_sequence_as(state, [tf.gather_nd(part, rows) for part in flat])
        updates = zip(flat, tf.nest.flatten(step(live)), strict=True)
        return [
            tf.ensure_shape(tf.tensor_scatter_nd_update(part, rows, new), part.shape)
            for part, new in updates
        ]

    def unfinished(*flat: tf.Tensor) -> tf.Tensor:
        return tf.reduce_any(where(tf.nest.pack_sequence_as(state, flat)))

    final = tf.while_loop(unfinished, body, tf.nest.flatten(state), maximum_iterations=limit)
    result: Rows = tf.nest.pack_sequence_as(state, final)
    return result


def take(state: Rows, rows: tf.Tensor) -> Rows:
    """These rows, which may repeat."""
    taken: Rows = tf.nest.map_structure(lambda part: tf.gather(part, rows), state)
    return taken
