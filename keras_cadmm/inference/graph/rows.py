"""Control flow that differs from row to row, on nested tensors whose first axis is the batch."""

from collections.abc import Callable
from typing import TypeVar

from keras_cadmm._tensorflow import tf

Rows = TypeVar("Rows")


def select(condition: tf.Tensor, chosen: Rows, other: Rows) -> Rows:
    """Each row from `chosen` where `condition` `[B]` holds, else from `other`."""

    # Unlike tf.where, this operation takes a condition for whole rows, and is fast on it.
    selected: Rows = tf.nest.map_structure(
        lambda a, b: a if a is b else tf.raw_ops.Select(condition=condition, x=a, y=b),
        chosen,
        other,
    )
    return selected


def repeat(
    step: Callable[[Rows], Rows], state: Rows, *, where: Callable[[Rows], tf.Tensor], limit: int
) -> Rows:
    """Apply `step` to the rows for which `where` holds, until none does, at most `limit` times.

    Rows that have finished cost nothing more.
    """

    parts = tf.nest.flatten(state)

    def body(rows: tf.Tensor, flat: list[tf.Tensor]) -> tuple[tf.Tensor, list[tf.Tensor]]:
        live = [tf.gather_nd(part, rows) for part in flat]
        after = step(tf.nest.pack_sequence_as(state, live))
        updated = [
            part if new is old else tf.tensor_scatter_nd_update(part, rows, new)
            for part, old, new in zip(flat, live, tf.nest.flatten(after), strict=True)
        ]
        for new, part in zip(updated, parts, strict=True):
            new.set_shape(part.shape)
        return tf.gather_nd(rows, tf.where(where(after))), updated

    _, final = tf.while_loop(
        lambda rows, _: tf.size(rows) > 0,
        body,
        (tf.where(where(state)), parts),
        shape_invariants=(tf.TensorShape([None, 1]), [part.shape for part in parts]),
        maximum_iterations=limit,
    )
    result: Rows = tf.nest.pack_sequence_as(state, final)
    return result
