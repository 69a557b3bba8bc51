"""What the caller of `estimate` knows, checked, in the form that a back end takes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm.errors import InputError, as_numbers, check_integer, check_positive, option
from keras_cadmm.inference.thresholds import DEFAULT_FALSE_ALARM, check_false_alarm

LARGEST_ARRAY_ERROR = 0.5
DEFAULT_EFFORT, MAX_EFFORT = 10, 32
NOISE_LIMITS = 1e-37, 1e38
# What stands for each of a request's values in a graph, which has no None.
UNKNOWN = {
    "known_count": np.int32(-1),
    "known_noise": np.float32(0),
    "min_count": np.int32(0),
    "array_error": np.float32(0),
    "effort": np.int32(0),
}


class Request(NamedTuple):
    """Beside the thresholds, one value a row `[B]`, or None where it is not known."""

    thresholds: np.ndarray
    known_count: np.ndarray | None
    known_noise: np.ndarray | None
    min_count: np.ndarray | None
    array_error: np.ndarray | None
    effort: np.ndarray | None

    def take(self, rows: slice) -> "Request":
        return Request(self.thresholds, *(None if v is None else v[rows] for v in self[1:]))


class Gaps(NamedTuple):
    """The channels that rows lack, for the kernel.

    Attributes:
        missing: Boolean `[B, M]`.
        gap_thresholds: `[M, max_targets + 1]`, the thresholds for each number of other channels.
        gap_max_targets: `[M]`, the most targets for each number of other channels.
    """

    missing: np.ndarray
    gap_thresholds: np.ndarray
    gap_max_targets: np.ndarray


@dataclass(frozen=True)
class Policy:
    """The options of `estimate` that an export builds in."""

    false_alarm: float = DEFAULT_FALSE_ALARM
    min_count: int = 0
    effort: int = DEFAULT_EFFORT


def check_policy(
    most_targets: int, false_alarm: float, min_count: int, effort: int | None
) -> Policy:
    """An effort of None is the default one."""
    check_false_alarm(false_alarm)
    effort = DEFAULT_EFFORT if effort is None else effort
    return Policy(
        false_alarm,
        check_integer(option("min_count"), min_count, 0, most_targets),
        check_integer(option("effort"), effort, 0, MAX_EFFORT),
    )


def check_array_error(value: object, name: str = "array_error") -> float:
    if (share := check_positive(name, value, or_zero=True)) > LARGEST_ARRAY_ERROR:
        raise InputError(
            f"{name}: expected a share from 0 to {LARGEST_ARRAY_ERROR}, such as 0.05 for 5%, "
            f"got {value}"
        )
    return share


def usable_noise(variance: np.ndarray) -> np.ndarray:
    """Brought within the limits that `estimate` takes."""
    return np.minimum(np.maximum(variance, NOISE_LIMITS[0]), NOISE_LIMITS[1])


def repeated(value: float, rows: int, dtype: type) -> np.ndarray:
    """`np.full`, without its overhead in Python."""
    values: np.ndarray = np.empty(rows, dtype)
    values.fill(value)
    return values


def knowledge(
    y: np.ndarray,
    most_targets: int,
    count: ArrayLike | None,
    noise_variance: ArrayLike | None,
    min_count: ArrayLike | None,
    array_error: ArrayLike | None,
) -> tuple[np.ndarray | None, np.ndarray | None, np.ndarray | None, np.ndarray | None]:
    """Those four, checked, with one value for each row of `y`."""
    rows = (
        per_row("count", count, y, np.int32, 0, most_targets),
        per_row("noise_variance", noise_variance, y, np.float32, *NOISE_LIMITS),
        per_row("min_count", min_count, y, np.int32, 0, most_targets),
        per_row("array_error", array_error, y, np.float32, 0, LARGEST_ARRAY_ERROR),
    )
    if count is not None and min_count is not None and np.less(count, min_count).any():
        raise InputError(f"count: expected at least min_count, {min_count}, got {count}")
    return rows


def per_row(
    name: str, value: ArrayLike | None, y: np.ndarray, dtype: type, low: float, high: float
) -> np.ndarray | None:
    if value is None:
        return None
    whole = dtype is np.int32
    if (type(value) is int or (type(value) is float and not whole)) and low <= value <= high:
        return repeated(value, y.size // y.shape[-1], dtype)
    values = as_numbers(name, value, "iufcb")
    is_inside = values.dtype.kind in ("iu" if whole else "iuf")
    if not is_inside or (values.size and not low <= values.min() <= values.max() <= high):
        kind = "integers" if whole else "numbers"
        raise InputError(f"{name}: expected {kind} from {low} to {high}, got {values}")
    try:
        rows = values if values.shape == y.shape[:-1] else np.broadcast_to(values, y.shape[:-1])
        return np.array(rows, dtype, order="C").reshape(-1)
    except ValueError:
        raise InputError(
            f"{name}: expected one value, or the shape {y.shape[:-1]}, got {values.shape}"
        ) from None
