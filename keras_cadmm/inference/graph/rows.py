"""Control flow that differs from row to row, on nested tensors whose first axis is the batch."""

from collections.abc import Callable
from typing import Any, TypeVar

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
    if any(part.shape[0] == 1 for part in parts):
        return _repeat_one(step, state, where, limit)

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


def _repeat_one(
    step: Callable[[Rows], Rows], state: Rows, where: Callable[[Rows], tf.Tensor], limit: int
) -> Rows:
    """For a graph that is traced for one row, which need not be picked out and put back."""
    shapes = [[1, *part.shape[1:]] for part in tf.nest.flatten(state)]

    def shaped(rows: Rows) -> list[tf.Tensor]:
        for part, shape in zip(flat := tf.nest.flatten(rows), shapes, strict=True):
            part.set_shape(shape)
        return [tf.reshape(where(rows), []), *flat]

    def body(_: tf.Tensor, *flat: tf.Tensor) -> list[tf.Tensor]:
        return shaped(step(tf.nest.pack_sequence_as(state, flat)))

    invariants = [tf.TensorShape(shape) for shape in ([], *shapes)]
    final = tf.while_loop(
        lambda go, *_: go, body, shaped(state), invariants, maximum_iterations=limit
    )
    result: Rows = tf.nest.pack_sequence_as(state, final[1:])
    return result


def in_groups(compute: Callable[[tf.Tensor], Rows], is_first: tf.Tensor, empty: Rows) -> Rows:
    """The rows that `compute` gives for their indices `[n, 1]`: first these, and then the others.

    A group without rows takes no turn. `empty` has the shapes of the result.
    """
    parts = tf.nest.flatten(empty)

    def body(rows: tf.Tensor, later: tf.Tensor, flat: list[tf.Tensor]) -> tuple[Any, ...]:
        computed = tf.nest.flatten(compute(rows))
        updated = [
            tf.tensor_scatter_nd_update(a, rows, b) for a, b in zip(flat, computed, strict=True)
        ]
        for new, part in zip(updated, parts, strict=True):
            new.set_shape(part.shape)
        return later, later[:0], updated

    leads = is_first | ~tf.reduce_any(is_first)
    indices = tf.TensorShape([None, 1])
    final = tf.while_loop(
        lambda rows, *_: tf.size(rows) > 0,
        body,
        (tf.where(leads), tf.where(~leads), parts),
        shape_invariants=(indices, indices, [part.shape for part in parts]),
    )[2]
    result: Rows = tf.nest.pack_sequence_as(empty, final)
    return result


def zero_unless(needed: tf.Tensor, values: Callable[[], tf.Tensor]) -> tf.Tensor:
    """`values()`, float64 `[B]`, which matter only in the rows that are `needed`.

    It is a loop of one turn or none, because a `tf.cond` would deadlock the served model.
    """
    start = (tf.reduce_any(needed), tf.zeros_like(needed, tf.float64))
    shapes = (tf.TensorShape([]), needed.shape)

    def body(*_: tf.Tensor) -> tuple[bool, tf.Tensor]:
        return False, tf.ensure_shape(values(), needed.shape)

    return tf.while_loop(lambda go, _: go, body, start, shapes)[1]
