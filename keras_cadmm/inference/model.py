"""What a back end or an export is built from."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm.errors import InputError, as_numbers
from keras_cadmm.geometry.array import Array, GridSize, check_array
from keras_cadmm.geometry.grid import grid_for_fit, shape_of
from keras_cadmm.geometry.planar import MAX_PLANAR_BINS
from keras_cadmm.weights import FrozenWeights

if TYPE_CHECKING:
    from keras_cadmm.inference.own_network import OwnNetwork

Network: TypeAlias = "FrozenWeights | OwnNetwork"


class UnknownArray(InputError):
    """A user's own model does not say which array it is for."""


@dataclass(frozen=True, eq=False)
class InferenceModel:
    """An array, the network that starts the fit, and what is done to the data first.

    Attributes:
        array: An `Array`; or an `ArbitraryArray`, which has no network and no grid.
        weights: The network: frozen weights, or a user's own Keras model. Without one,
            `method` is a classical method.
        correction: `[M]` complex factors that undo the channels' gains.
        conjugate: Conjugate the data, after the correction.
        array_error: What `estimate` allows for unless it is told otherwise.
        grid: N, where there are no weights. By default the array's own.
        start: What starts the fit, if not the spectrum's own network: other weights, or the grid
            on which it starts from nothing.
    """

    array: Any
    weights: Network | None = None
    correction: np.ndarray | None = None
    conjugate: bool = False
    grid: GridSize | None = None
    method: str | None = None
    array_error: float = 0.0
    start: FrozenWeights | GridSize | None = None

    def __post_init__(self) -> None:
        if self.correction is not None and self.correction.shape != (self.array.size,):
            raise InputError(
                f"calibration: expected {self.array.size} gains, one a channel, "
                f"got shape {self.correction.shape}"
            )

    @property
    def grid_size(self) -> Any:
        size: Any = self.weights.grid_size if self.weights else self.grid
        size = size or grid_for_fit(self.array)
        # The beamformer has no fit to refine its peaks, so it gets a finer grid on a plane.
        if self.method == "fft" and self.array.axes == 2 and not self.grid:
            return tuple(2 * n for n in size) if 4 * math.prod(size) <= MAX_PLANAR_BINS else size
        return size

    @property
    def bins(self) -> int:
        return math.prod(shape_of(self.grid_size))

    @property
    def is_own(self) -> bool:
        """Whether the network is a user's own Keras model, which only TensorFlow can run."""
        return self.weights is not None and not isinstance(self.weights, FrozenWeights)

    def for_targets(self) -> InferenceModel:
        """The model that `estimate` runs."""
        if isinstance(self.start, FrozenWeights):
            return replace(self, weights=self.start, start=None)
        if self.start is None:
            return self
        return replace(self, weights=None, grid=self.start, method="nomp", start=None)

    def started_by(self, weights: Network, name: str) -> InferenceModel:
        if not isinstance(weights, FrozenWeights):
            raise InputError(f"{name}: expected one of the package's networks, got {weights}")
        if (start := weights.moved_to(self.array)) is None:
            raise InputError(
                f"{name}: expected a start for the positions {list(self.array.positions)}, "
                f"got one for {list(weights.array.positions)}"
            )
        return replace(self, start=start)

    def adapted(
        self, array: Array | None, calibration: ArrayLike | None, conjugate: bool
    ) -> InferenceModel:
        """The model on another array, with other channel gains, or for the opposite sign."""
        model = replace(self, conjugate=self.conjugate or conjugate)
        if array is not None and self.weights is not None:
            weights = self.weights.moved_to(check_array(array))
            reordered = array.positions != self.array.positions
            if weights is None or (
                reordered and self.correction is not None and calibration is None
            ):
                raise InputError(
                    f"array: expected the model's positions {list(self.array.positions)}, "
                    f"got {list(array.positions)}"
                )
            model = replace(model, array=array, weights=weights)
            if isinstance(self.start, FrozenWeights):
                model = model.started_by(self.start, "array")
        if calibration is not None:
            gains = check_gains("calibration", as_numbers("calibration", calibration))
            model = replace(model, correction=(1 / gains).astype(np.complex64), array_error=0.0)
        return model


def are_gains(values: np.ndarray) -> np.ndarray:
    """Which of them float32 data can be divided by."""
    with np.errstate(over="ignore"):
        return (np.abs(values) > 1e-30) & (np.abs(values) < 1e30)


def check_gains(name: str, gains: np.ndarray) -> np.ndarray:
    if (bad := np.flatnonzero(~are_gains(gains))).size:
        raise InputError(
            f"{name}: expected finite gains other than 0, got {gains.flat[bad[0]]} "
            f"in channel {bad[0]}"
        )
    return gains
