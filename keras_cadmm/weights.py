"""The kinds of network, and one's numbers in NumPy: what both back ends and the C export run."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from keras_cadmm.errors import InputError, check_choice, check_integer
from keras_cadmm.geometry.array import LinearArray, check_grid_size, gram_eigenvalues

MAX_LAYERS = 200
NEIGHBOURS = 3  # on either side of a bin, whose magnitudes a reweighted threshold follows


class Kind(NamedTuple):
    """A network: its name in print, the iteration that it unfolds, and its learned matrix."""

    label: str
    is_admm: bool  # or else ISTA
    structure: str  # a class of `networks.structures`
    operator: str  # how it is applied: "eigenvalues", those of an "embedding", or the "matrix"
    reweights: bool = False  # its thresholds follow the last layer's spectrum

    @property
    def is_circulant(self) -> bool:
        return self.operator == "eigenvalues"

    def operator_shape(self, size: int) -> tuple[int, ...]:
        return {"eigenvalues": (size,), "embedding": (2 * size,)}.get(self.operator, (size, size))


# The paper's come in the order of their time to train.
KINDS = {
    "cadmm": Kind("CADMM-Net", True, "Circulant", "eigenvalues"),
    "chadmm": Kind("CHADMM-Net", True, "HermitianCirculant", "eigenvalues"),
    "thlista": Kind("THLISTA", False, "HermitianToeplitz", "embedding"),
    "tlista": Kind("TLISTA", False, "Toeplitz", "embedding"),
    "admm": Kind("ADMM-Net", True, "Dense", "matrix"),
    "thadmm": Kind("THADMM-Net", True, "PositiveToeplitz", "matrix"),
    "lista": Kind("LISTA", False, "Dense", "matrix"),
    "radmm": Kind("RADMM-Net", True, "Circulant", "eigenvalues", reweights=True),
}
PAPER_KINDS = [name for name, kind in KINDS.items() if not kind.reweights]
ADMM_KINDS = [name for name, kind in KINDS.items() if kind.is_admm]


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
        neighbour_weights: `[L + 1, NEIGHBOURS + 1]` by distance, for each threshold of RADMM-Net.
        steps: Its relaxation and momentum, `[L, 2]`.
    """

    kind: str
    array: LinearArray
    grid_size: int
    normalize: bool
    operators: np.ndarray
    beta: np.ndarray
    rho: np.ndarray | None = None
    input_matrices: np.ndarray | None = None
    neighbour_weights: np.ndarray | None = None
    steps: np.ndarray | None = None

    def __post_init__(self) -> None:
        check_choice("model", self.kind, KINDS)
        size = check_grid_size(self.array, self.grid_size)
        depth = check_integer("layers", self.depth, 1, MAX_LAYERS)
        shapes = {"operators": (depth, *KINDS[self.kind].operator_shape(size))}
        if self.kind in ADMM_KINDS:
            shapes |= {"beta": (depth + 1,), "rho": (depth,)}
        else:
            shapes |= {"beta": (depth,), "input_matrices": (depth, size, self.array.size)}
        if KINDS[self.kind].reweights:
            shapes |= {"neighbour_weights": (depth + 1, NEIGHBOURS + 1), "steps": (depth, 2)}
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
        resolvent = rho / (gram_eigenvalues(array, size) + rho)
        operators = np.tile(resolvent.astype(np.complex64), (depth, 1))
        thresholds, penalties = np.full(depth + 1, beta, "f"), np.full(depth, rho, "f")
        return cls("cadmm", array, size, normalize, operators, thresholds, penalties)

    @property
    def depth(self) -> int:
        return len(self.operators) if self.operators.ndim else 0

    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays that this kind of network has, by name."""
        names = ("operators", "beta", "rho", "input_matrices", "neighbour_weights", "steps")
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
        if not KINDS[self.kind].is_circulant or sorted(array.positions) != shifted:
            return None
        return replace(self, array=array, operators=np.roll(self.operators, -shift, -1))


def default_rho(array: LinearArray) -> float:
    """A penalty at which ADMM converges fast on snapshots of unit power."""
    return float(array.size)
