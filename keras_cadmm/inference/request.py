"""What the caller of `estimate` knows, checked, in the form that a back end takes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm.errors import InputError


class Request(NamedTuple):
    """Beside the thresholds, one value a row `[B]`, or None where it is not known."""

    thresholds: np.ndarray
    known_count: np.ndarray | None
    known_noise: np.ndarray | None

    def take(self, rows: slice) -> "Request":
        return Request(self.thresholds, *(None if v is None else v[rows] for v in self[1:]))


def per_row(
    name: str, value: ArrayLike | None, y: np.ndarray, dtype: type, low: float, high: float
) -> np.ndarray | None:
    if value is None:
        return None
    values, whole = np.asarray(value), dtype is np.int32
    if values.dtype.kind not in ("iu" if whole else "iuf") or not np.all(
        (values >= low) & (values <= high)
    ):
        kind = "integers" if whole else "numbers"
        raise InputError(f"{name}: expected {kind} from {low} to {high}, got {values}")
    try:
        return np.array(np.broadcast_to(values, y.shape[:-1]), dtype, order="C").reshape(-1)
    except ValueError:
        raise InputError(
            f"{name}: expected one value, or the shape {y.shape[:-1]}, got {values.shape}"
        ) from None
