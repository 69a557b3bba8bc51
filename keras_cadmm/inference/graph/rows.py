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
    return _loop(step, state, where(state), where, limit)


def once(step: Callable[[Rows], Rows], state: Rows, *, where: tf.Tensor) -> Rows:
    """Apply `step` to the rows for which `where` `[B]` holds. The others cost nothing.

    It is a loop of one turn or none, because a `tf.cond` would deadlock the served model.
    """
    return _loop(step, state, where, None, None)


def _loop(
    step: Callable[[Rows], Rows],
    state: Rows,
    begins: tf.Tensor,
    goes_on: Callable[[Rows], tf.Tensor] | None,
    limit: int | None,
) -> Rows:
    parts = tf.nest.flatten(state)
    if any(part.shape[0] == 1 for part in parts):
        return _loop_of_one(step, state, begins, goes_on, limit)

    def body(rows: tf.Tensor, flat: list[tf.Tensor]) -> tuple[tf.Tensor, list[tf.Tensor]]:
        live = [tf.gather_nd(part, rows) for part in flat]
        after = step(tf.nest.pack_sequence_as(state, live))
        updated = [
            part if new is old else tf.tensor_scatter_nd_update(part, rows, new)
            for part, old, new in zip(flat, live, tf.nest.flatten(after), strict=True)
        ]
        for new, part in zip(updated, parts, strict=True):
            new.set_shape(part.shape)
        left = rows[:0] if goes_on is None else tf.gather_nd(rows, tf.where(goes_on(after)))
        return left, updated

    _, final = tf.while_loop(
        lambda rows, _: tf.size(rows) > 0,
        body,
        (tf.where(begins), parts),
        shape_invariants=(tf.TensorShape([None, 1]), [part.shape for part in parts]),
        maximum_iterations=limit,
    )
    result: Rows = tf.nest.pack_sequence_as(state, final)
    return result


def _loop_of_one(
    step: Callable[[Rows], Rows],
    state: Rows,
    begins: tf.Tensor,
    goes_on: Callable[[Rows], tf.Tensor] | None,
    limit: int | None,
) -> Rows:
    """For a graph that is traced for one row, which need not be picked out and put back."""
    shapes = [[1, *part.shape[1:]] for part in tf.nest.flatten(state)]

    def shaped(rows: Rows) -> list[tf.Tensor]:
        flat = tf.nest.flatten(rows)
        for part, shape in zip(flat, shapes, strict=True):
            part.set_shape(shape)
        return list(flat)

    def body(_: tf.Tensor, *flat: tf.Tensor) -> list[Any]:
        after = step(tf.nest.pack_sequence_as(state, flat))
        parts = shaped(after)
        return [False if goes_on is None else tf.reshape(goes_on(after), []), *parts]

    invariants = [tf.TensorShape(shape) for shape in ([], *shapes)]
    start = [tf.reshape(begins, []), *shaped(state)]
    final = tf.while_loop(lambda go, *_: go, body, start, invariants, maximum_iterations=limit)
    result: Rows = tf.nest.pack_sequence_as(state, final[1:])
    return result


def in_groups(compute: Callable[[tf.Tensor], Rows], key: tf.Tensor, size: int, empty: Rows) -> Rows:
    """The rows that `compute` gives for their indices `[n, 1]`, at most `size` at a time.

    The rows are taken by falling `key` `[B]`. `empty` has the shapes of the result.
    """
    parts = tf.nest.flatten(empty)

    def body(waiting: tf.Tensor, flat: list[tf.Tensor]) -> tuple[tf.Tensor, list[tf.Tensor]]:
        rows = waiting[:size]
        computed = tf.nest.flatten(compute(rows))
        updated = [
            tf.tensor_scatter_nd_update(a, rows, b) for a, b in zip(flat, computed, strict=True)
        ]
        for new, part in zip(updated, parts, strict=True):
            new.set_shape(part.shape)
        return waiting[size:], updated

    order = tf.expand_dims(tf.math.top_k(key, tf.size(key)).indices, 1)
    final = tf.while_loop(
        lambda waiting, _: tf.size(waiting) > 0,
        body,
        (order, parts),
        shape_invariants=(tf.TensorShape([None, 1]), [part.shape for part in parts]),
    )[1]
    result: Rows = tf.nest.pack_sequence_as(empty, final)
    return result


def zero_unless(needed: tf.Tensor, values: Callable[[], tf.Tensor]) -> tf.Tensor:
    """`values()`, float64 `[B]`, which matter only in the rows that are `needed`.

    Like `once`, it is a loop of one turn or none.
    """
    start = (tf.reduce_any(needed), tf.zeros_like(needed, tf.float64))
    shapes = (tf.TensorShape([]), needed.shape)

    def body(*_: tf.Tensor) -> tuple[bool, tf.Tensor]:
        return False, tf.ensure_shape(values(), needed.shape)

    return tf.while_loop(lambda go, _: go, body, start, shapes)[1]
