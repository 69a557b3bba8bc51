"""The matrix structures that tell the seven networks apart.

A structure turns a complex weight into an *operator*, the form in which a matrix is cheapest to
apply, and applies it. Every network starts from a circulant matrix, given by its eigenvalues.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.linalg

from keras_cadmm._tensorflow import exact_products, keras, tf
from keras_cadmm.geometry.array import Array
from keras_cadmm.geometry.grid import grid, placement, shape_of
from keras_cadmm.networks.constraints import HermitianProjection
from keras_cadmm.networks.ops import matvec, power, scaled, square_matvec

_SMALLEST_PIVOT = 1e-3  # |w + rho| is held above this, so that a solve stays finite


class Structure(ABC):
    """A family of N x N matrices."""

    def __init__(self, size: Any) -> None:
        self.size, self.is_planar = size, isinstance(size, tuple)

    @property
    @abstractmethod
    def unit(self) -> float:
        """A change of each weight that moves the eigenvalues by about 1, for a scale-free Adam."""

    def constraint(self) -> keras.constraints.Constraint | None:
        """What keeps the weight in the family."""
        return None

    @abstractmethod
    def weight(self, eigenvalues: np.ndarray) -> np.ndarray:
        """The weight that stands for the Hermitian circulant matrix with these eigenvalues."""

    @abstractmethod
    def operator(self, weight: tf.Tensor) -> tf.Tensor:
        """The operator of the matrix W that `weight` stands for."""


class Product(Structure):
    """A structure that can serve as LISTA's W1."""

    @abstractmethod
    def apply(self, operator: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """The matrix times each row of `x` `[..., N]`."""


class Solve(Structure):
    """A structure that can serve as ADMM's W. It is either circulant, or a `Product` too."""

    closed_under_inversion = True
    resolvent_compiles = True  # XLA has no complex matrix inverse

    @abstractmethod
    def resolvent(self, operator: tf.Tensor, rho: tf.Tensor) -> tf.Tensor:
        """The operator of rho (W + rho I)^-1."""

    @abstractmethod
    def project(self, array: Array, y: tf.Tensor) -> tf.Tensor:
        """A^H y `[..., N]`, in the form in which the operator is applied."""

    def transformed(self, projection: tf.Tensor) -> tf.Tensor:
        """The same form, from A^H y itself."""
        return projection


class Circulant(Solve):
    """N free eigenvalues. On a planar grid it is block circulant with circulant blocks."""

    @property
    def unit(self) -> float:
        return 1.0

    def weight(self, eigenvalues: np.ndarray) -> np.ndarray:
        return eigenvalues

    def operator(self, weight: tf.Tensor) -> tf.Tensor:
        return weight

    def resolvent(self, operator: tf.Tensor, rho: tf.Tensor) -> tf.Tensor:
        pivot = operator + tf.complex(rho, tf.zeros_like(rho))
        return scaled(tf.math.conj(pivot), rho / tf.maximum(power(pivot), _SMALLEST_PIVOT**2))

    def fft(self, x: tf.Tensor) -> tf.Tensor:
        return tf.signal.fft2d(x) if self.is_planar else tf.signal.fft(x)

    def ifft(self, x: tf.Tensor) -> tf.Tensor:
        return tf.signal.ifft2d(x) if self.is_planar else tf.signal.ifft(x)

    def project(self, array: Array, y: tf.Tensor) -> tf.Tensor:
        return self.place(array.lattice, y)

    def transformed(self, projection: tf.Tensor) -> tf.Tensor:
        return self.fft(projection)

    def place(self, lattice: np.ndarray, y: tf.Tensor) -> tf.Tensor:
        """The FFT of A^H y, which is N (-1)^p y in bin -p for each position p, and 0 elsewhere.

        A transform would leave rounding errors in the other bins, where the layers add them up.
        """
        shape = shape_of(self.size)
        bins, factors = placement(lattice, shape)
        if self.is_planar:  # where the matrix below would be large
            rows = tf.transpose(tf.reshape(y * factors, [-1, len(bins)]))
            flat = tf.transpose(tf.math.unsorted_segment_sum(rows, bins, math.prod(shape)))
            return tf.reshape(flat, tf.concat([tf.shape(y)[:-1], shape], 0))
        # XLA would repeat a gather inside every layer, but it computes a matrix product once.
        matrix = np.zeros((self.size, len(bins)))
        matrix[bins, range(len(bins))] = factors
        return matvec(tf.constant(matrix, y.dtype), y)


class HermitianCirculant(Circulant):
    """The first N // 2 + 1 entries of the first column. The others are their conjugates.

    On a planar grid the weight is the whole column, which the constraint keeps so.
    """

    @property
    def unit(self) -> float:
        return float(math.prod(shape_of(self.size)) ** -0.5)

    def constraint(self) -> keras.constraints.Constraint:
        return HermitianProjection(self.size)

    def weight(self, eigenvalues: np.ndarray) -> np.ndarray:
        return np.fft.ifft2(eigenvalues) if self.is_planar else np.fft.ihfft(eigenvalues)

    def operator(self, weight: tf.Tensor) -> tf.Tensor:
        if self.is_planar:
            return self.fft(weight)
        mirrored = tf.math.conj(weight[1 : (self.size + 1) // 2][::-1])
        return self.fft(tf.concat([weight, mirrored], 0))


class Dense(Solve, Product):
    """Every entry is free."""

    resolvent_compiles = False

    def __init__(self, size: Any) -> None:
        super().__init__(size)
        exact_products()

    @property
    def unit(self) -> float:
        return 4 / self.size  # a gradient has low rank, so the entries' steps add up coherently

    def weight(self, eigenvalues: np.ndarray) -> np.ndarray:
        return scipy.linalg.circulant(np.fft.ifft(eigenvalues))

    def operator(self, weight: tf.Tensor) -> tf.Tensor:
        return weight

    def resolvent(self, operator: tf.Tensor, rho: tf.Tensor) -> tf.Tensor:
        identity = tf.eye(self.size, dtype=operator.dtype)
        return scaled(_finite_inverse(operator + scaled(identity, rho)), rho)

    def apply(self, operator: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return square_matvec(operator, x)

    def project(self, array: Array, y: tf.Tensor) -> tf.Tensor:
        return matvec(tf.constant(array.steering(grid(self.size)).conj(), y.dtype), y)


class PositiveToeplitz(Dense):
    """The first column of a Hermitian Toeplitz matrix, shifted to be positive semidefinite."""

    closed_under_inversion = False

    @property
    def unit(self) -> float:
        return 1.0

    def weight(self, eigenvalues: np.ndarray) -> np.ndarray:
        return np.fft.ifft(eigenvalues)

    def operator(self, weight: tf.Tensor) -> tf.Tensor:
        lag = np.subtract.outer(np.arange(self.size), np.arange(self.size))
        matrix = tf.gather(_hermitian_diagonals(weight), (lag + self.size - 1).astype(np.int32))
        # The Rayleigh quotient at a fixed eigenvector has the eigenvalue's own gradient, and that
        # stays finite where eigenvalues repeat, as they do at the start.
        vector = tf.numpy_function(
            _lowest_eigenvector, [tf.stop_gradient(matrix)], matrix.dtype, stateful=False
        )
        vector = tf.stop_gradient(tf.reshape(vector, [self.size]))
        lowest = tf.math.real(tf.reduce_sum(tf.math.conj(vector)[:, None] * matrix * vector))
        return matrix + scaled(tf.eye(self.size, dtype=matrix.dtype), tf.nn.relu(-lowest))

    def apply(self, operator: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """In half the products: with J the reversal and Q = I + jJ, Q^H W Q is real.

        That holds for a Hermitian Toeplitz W, and for its inverse.
        """
        half = tf.math.real(operator) - tf.reverse(tf.math.imag(operator), [1])
        mirrored = tf.math.real(operator) + tf.reverse(tf.math.imag(operator), [1])
        real = tf.transpose(half + tf.reverse(mirrored, [0, 1])) / 4
        a, b = tf.math.real(x), tf.math.imag(x)
        c, d = (a + tf.reverse(b, [-1])) @ real, (b - tf.reverse(a, [-1])) @ real
        return tf.complex(c - tf.reverse(d, [-1]), d + tf.reverse(c, [-1]))


class Toeplitz(Product):
    """The 2N - 1 diagonals, from the top right corner to the bottom left one.

    The operator is the eigenvalues of a 2N x 2N circulant matrix that has this one in its corner.
    """

    @property
    def unit(self) -> float:
        return 4 / self.size

    def weight(self, eigenvalues: np.ndarray) -> np.ndarray:
        column = np.fft.ifft(eigenvalues)
        return np.concatenate([column[1:], column])

    def operator(self, weight: tf.Tensor) -> tf.Tensor:
        above, below = weight[: self.size - 1], weight[self.size - 1 :]
        return tf.signal.fft(tf.concat([below, tf.zeros(1, weight.dtype), above], 0))

    def apply(self, operator: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        padded = tf.concat([x, tf.zeros_like(x)], -1)
        return tf.signal.ifft(operator * tf.signal.fft(padded))[..., : self.size]


class HermitianToeplitz(Toeplitz):
    """The first column. The first row is its conjugate."""

    def weight(self, eigenvalues: np.ndarray) -> np.ndarray:
        return np.fft.ifft(eigenvalues)

    def operator(self, weight: tf.Tensor) -> tf.Tensor:
        return super().operator(_hermitian_diagonals(weight))


def _hermitian_diagonals(column: tf.Tensor) -> tf.Tensor:
    diagonal = tf.math.real(column[:1])
    main = tf.complex(diagonal, tf.zeros_like(diagonal))  # a cast's gradient logs a warning
    return tf.concat([tf.math.conj(column[:0:-1]), main, column[1:]], 0)


def _lowest_eigenvector(matrix: np.ndarray) -> np.ndarray:
    """For a Hermitian Toeplitz T, with J the reversal: (I + jJ)^H T (I + jJ) / 2 is real symmetric.

    LAPACK finds one eigenvector of that ten times as fast as TensorFlow decomposes T.
    """
    symmetric = np.nan_to_num(matrix.real - matrix.imag[:, ::-1])
    vector = scipy.linalg.eigh(symmetric, subset_by_index=[0, 0], check_finite=False)[1][:, 0]
    return ((vector + 1j * vector[::-1]) / np.sqrt(2)).astype(matrix.dtype)


@tf.custom_gradient
def _finite_inverse(matrix: tf.Tensor) -> tuple[tf.Tensor, object]:
    """The inverse, or the paper's pseudo-inverse where the matrix is close to singular."""
    inverse = tf.numpy_function(_inverse_or_pseudo_inverse, [matrix], matrix.dtype, stateful=False)
    inverse = tf.ensure_shape(inverse, matrix.shape)

    def gradient(upstream: tf.Tensor) -> tf.Tensor:
        adjoint = tf.linalg.adjoint(inverse)
        return -matvec(tf.math.conj(inverse), tf.transpose(matvec(adjoint, tf.transpose(upstream))))

    return inverse, gradient


def _inverse_or_pseudo_inverse(matrix: np.ndarray) -> np.ndarray:
    if not np.isfinite(matrix).all():
        return matrix  # the loss turns NaN, and training reports that
    factor, invert = scipy.linalg.get_lapack_funcs(("getrf", "getri"), (matrix,))
    inverse, singular = invert(*factor(matrix)[:2], lwork=64 * len(matrix))
    if not singular and np.abs(inverse).max() < 1 / _SMALLEST_PIVOT:
        return np.ascontiguousarray(inverse)
    return scipy.linalg.pinv(matrix, atol=_SMALLEST_PIVOT).astype(matrix.dtype)
