"""A network's numbers for inference, in NumPy: what both back ends and the C export run."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from keras_cadmm.errors import InputError, check_choice, check_integer
from keras_cadmm.geometry.array import MAX_LAYERS, LinearArray, check_grid_size, gram_eigenvalues

CIRCULANT_KINDS = ("cadmm", "chadmm")
ADMM_KINDS = (*CIRCULANT_KINDS, "admm", "thadmm")
KINDS = (*ADMM_KINDS, "lista", "tlista", "thlista")


@dataclass(frozen=True, eq=False)
class FrozenWeights:
    """The weights of L layers, with inverses and eigenvalues computed.

    Attributes:
        operators: For the ADMM networks rho (W + rho I)^-1: its eigenvalues `[L, N]` in FFT order,
            or the matrix `[L, N, N]`. For the LISTAs W1: the matrix, or the eigenvalues `[L, 2N]`
            of its circulant embedding.
        beta: Thresholds `[L]`, followed in the ADMM networks by the output threshold.
        rho: `[L]`, in the ADMM networks.
        input_matrices: W2 `[L, N, M]`, in the LISTAs.
    """

    kind: str
    array: LinearArray
    grid_size: int
    normalize: bool
    operators: np.ndarray
    beta: np.ndarray
    rho: np.ndarray | None = None
    input_matrices: np.ndarray | None = None

    def __post_init__(self) -> None:
        check_choice("model", self.kind, KINDS)
        size = check_grid_size(self.array, self.grid_size)
        depth = check_integer("layers", self.depth, 1, MAX_LAYERS)
        operator = {"cadmm": [size], "chadmm": [size], "tlista": [2 * size], "thlista": [2 * size]}
        shapes = {"operators": (depth, *operator.get(self.kind, [size, size]))}
        if self.kind in ADMM_KINDS:
            shapes |= {"beta": (depth + 1,), "rho": (depth,)}
        else:
            shapes |= {"beta": (depth,), "input_matrices": (depth, size, self.array.size)}
        found = {name: value.shape for name, value in self.arrays().items()}
        if found != shapes:
            raise InputError(f"weights: expected the shapes {shapes}, got {found}")
        for name, value in self.arrays().items():
            if value.dtype.kind not in "fc" or not np.isfinite(value).all():
                raise InputError(f"weights: expected finite numbers in {name}, got others")
        if self.rho is not None and (self.rho <= 0).any():
            raise InputError(f"weights: expected rho above zero, got {self.rho.min()}")

    @classmethod
    def untrained(
        cls,
        array: LinearArray,
        grid_size: int | None = None,
        depth: int = 30,
        *,
        rho: float | None = None,
        beta: float = 0.1,
        normalize: bool = True,
    ) -> FrozenWeights:
        """`depth` iterations of ADMM: a CADMM-Net before training."""
        size = check_grid_size(array, grid_size)
        rho = default_rho(array) if rho is None else rho
        gains = rho / (gram_eigenvalues(array, size) + rho)
        operators = np.tile(gains.astype(np.complex64), (depth, 1))
        thresholds, penalties = np.full(depth + 1, beta, "f"), np.full(depth, rho, "f")
        return cls("cadmm", array, size, normalize, operators, thresholds, penalties)

    @property
    def depth(self) -> int:
        return len(self.operators) if self.operators.ndim else 0

    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays that this kind of network has, by name."""
        names = ("operators", "beta", "rho", "input_matrices")
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def moved_to(self, array: LinearArray) -> FrozenWeights | None:
        """The same network for `array`, or None if it cannot serve that geometry.

        No network depends on the spacing. A circulant one sees only A^H y, so it also serves its
        positions in any order, and shifted, which rotates its eigenvalues.
        """
        if array.positions == self.array.positions:
            return replace(self, array=array)
        shift = min(array.positions) - min(self.array.positions)
        shifted = sorted(position + shift for position in self.array.positions)
        if self.kind not in CIRCULANT_KINDS or sorted(array.positions) != shifted:
            return None
        return replace(self, array=array, operators=np.roll(self.operators, -shift, -1))


def default_rho(array: LinearArray) -> float:
    """A penalty at which ADMM converges fast on snapshots of unit power."""
    return float(array.size)
