"""The kinds of network, and one's numbers in NumPy: what both back ends and the C export run."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from keras_cadmm.errors import InputError, check_choice, check_integer
from keras_cadmm.geometry.array import Array, GridSize
from keras_cadmm.geometry.grid import check_grid_size, gram_eigenvalues, shape_of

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

    def operator_shape(self, size: Any) -> tuple[int, ...]:
        if self.is_circulant:
            return shape_of(size)
        return (2 * size,) if self.operator == "embedding" else (size, size)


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
        operators: For the ADMM networks rho (W + rho I)^-1: its eigenvalues `[L, N]` or
            `[L, Nx, Nz]` in FFT order, or the matrix `[L, N, N]`. For the LISTAs W1: the matrix,
            or the eigenvalues `[L, 2N]` of its circulant embedding.
        beta: Thresholds `[L]`, followed in the ADMM networks by the output threshold.
        rho: `[L]`, in the ADMM networks.
        input_matrices: W2 `[L, N, M]`, in the LISTAs.
        neighbour_weights: `[L + 1, NEIGHBOURS + 1]` by distance, for each threshold of RADMM-Net.
        steps: Its relaxation and momentum, `[L, 2]`.
    """

    kind: str
    array: Array
    grid_size: Any
    normalize: bool
    operators: np.ndarray
    beta: np.ndarray
    rho: np.ndarray | None = None
    input_matrices: np.ndarray | None = None
    neighbour_weights: np.ndarray | None = None
    steps: np.ndarray | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", check_kind("model", self.kind, self.array))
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
            if value.dtype.kind not in "fc":
                raise InputError(f"weights: expected floats in {name}, got {value.dtype}")
            if not np.isfinite(value).all():
                raise InputError(f"weights: expected finite numbers in {name}, got NaN or Inf")
        if self.rho is not None and (self.rho <= 0).any():
            raise InputError(f"weights: expected rho above zero, got {self.rho.min()}")

    @classmethod
    def untrained(
        cls,
        array: Array,
        grid_size: GridSize | None = None,
        depth: int | None = None,
        *,
        rho: float | None = None,
        beta: float | None = None,
        normalize: bool = True,
    ) -> FrozenWeights:
        """`depth` iterations of ADMM: a CADMM-Net before training."""
        size = check_grid_size(array, grid_size)
        depth = depth or default_depth(array)
        rho = default_rho(array) if rho is None else rho
        beta = default_beta(array, size) if beta is None else beta
        resolvent = rho / (gram_eigenvalues(array, size) + rho)
        operators = np.repeat(resolvent.astype(np.complex64)[None], depth, 0)
        thresholds, penalties = np.full(depth + 1, beta, "f"), np.full(depth, rho, "f")
        return cls("cadmm", array, size, normalize, operators, thresholds, penalties)

    @property
    def depth(self) -> int:
        return len(self.operators) if self.operators.ndim else 0

    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays that this kind of network has, by name."""
        names = ("operators", "beta", "rho", "input_matrices", "neighbour_weights", "steps")
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def moved_to(self, array: Array) -> FrozenWeights | None:
        """The same network for `array`, or None if it cannot serve that geometry.

        No network depends on the spacing. A circulant one sees only A^H y, so it also serves its
        positions in any order, and shifted, which rotates its eigenvalues. On a plane it serves
        them mirrored and with the axes swapped too.
        """
        if array.positions == self.array.positions:
            return replace(self, array=array)
        own, wanted = self.array.lattice, array.lattice
        if not KINDS[self.kind].is_circulant or own.shape != wanted.shape:
            return None
        axes = range(array.axes)
        signs = itertools.product((1, -1), repeat=2) if array.axes == 2 else [(1,)]
        for sign, order in itertools.product(signs, itertools.permutations(axes)):
            turned = own[:, order] * sign
            shift = wanted.min(0) - turned.min(0)
            if sorted((turned + shift).tolist()) != sorted(wanted.tolist()):
                continue
            operators = self.operators.transpose(0, *(axis + 1 for axis in order))
            for axis, length in enumerate(operators.shape[1:]):
                bins = sign[axis] * (np.arange(length) + shift[axis]) % length
                operators = operators.take(bins, axis + 1)
            size = operators.shape[1:] if array.axes == 2 else self.grid_size
            return replace(self, array=array, grid_size=size, operators=operators)
        return None


def check_kind(name: str, kind: str, array: Array) -> str:
    kind = check_choice(name, kind, KINDS)
    planar = [k for k in PAPER_KINDS if KINDS[k].is_circulant]
    if array.axes == 2 and kind not in planar:
        raise InputError(f"{name}: expected {' or '.join(planar)} for a planar array, got {kind}")
    return kind


def default_depth(array: Array) -> int:
    """The paper's, or on a plane, whose grid is large and coarse, what starts the fit as well."""
    return 30 if array.axes == 1 else 6


def default_rho(array: Array) -> float:
    """A penalty at which ADMM converges fast on snapshots of unit power."""
    return float(array.size)


def default_beta(array: Array, grid_size: GridSize) -> float:
    """A threshold that a target passes at once. The first layer gives it M / N of its amplitude."""
    return 0.1 if array.axes == 1 else 0.5 * array.size / math.prod(shape_of(grid_size))
