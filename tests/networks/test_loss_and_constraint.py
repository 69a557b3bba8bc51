import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from keras_cadmm import InputError
from keras_cadmm.networks import HermitianProjection, SmoothedNMSE
from keras_cadmm.networks.loss import ImageLoss
from tests.support import noise


@given(st.integers(2, 20), st.floats(0.2, 3), st.booleans())
def test_loss_equals_an_explicit_circular_convolution(size, width, per_vector):
    truth, estimate = noise(np.random.default_rng(size), 2, 3, size)
    kernel = scipy.linalg.circulant([np.exp(-min(n, size - n) / width) for n in range(size)])
    error, energy = (np.linalg.norm(x @ kernel, axis=1) ** 2 for x in (estimate - truth, truth))
    expected = np.mean(error / energy) if per_vector else error.sum() / energy.sum()
    assert float(SmoothedNMSE(width, per_vector)(truth, estimate)) == pytest.approx(
        expected, rel=1e-4
    )


def test_loss_sees_imaginary_parts_and_refuses_real_spectra():
    x = np.eye(1, 8) * 1j
    assert float(SmoothedNMSE()(x, -x)) == pytest.approx(4)
    with pytest.raises(InputError, match="complex"):
        SmoothedNMSE()(x.imag, x)


@given(st.integers(3, 12))
def test_projection_gives_the_nearest_hermitian_matrix(size):
    pairs = np.random.default_rng(size).standard_normal((size, 2))
    matrix = scipy.linalg.circulant(pairs @ [1, 1j])
    projected = HermitianProjection(size)(pairs).numpy() @ [1, 1j]
    np.testing.assert_allclose(scipy.linalg.circulant(projected), (matrix + matrix.conj().T) / 2)


@pytest.mark.parametrize(("size", "imaginary"), [(6, [0, 1, 1, 0]), (7, [0, 1, 1, 1])])
def test_projection_of_half_a_column(size, imaginary):
    projected = HermitianProjection(size)(np.ones((4, 2))).numpy()
    assert projected.T.tolist() == [[1] * 4, imaginary]


@pytest.mark.parametrize("shape", [(16,), (8, 4)])
def test_the_image_loss_compares_roots_of_blurred_magnitudes(shape):
    true, found = noise(np.random.default_rng(0), 2, 3, *shape).astype("F")
    axes = tuple(range(1, 1 + len(shape)))
    kernel = np.exp(
        -sum(np.ix_(*(np.minimum(np.arange(n), n - np.arange(n)) for n in shape))) / 0.6
    )
    total = np.abs(true).sum(axes, keepdims=True)
    a, b = (
        np.sqrt(
            np.fft.ifftn(
                np.fft.fftn(np.abs(x) / total, axes=axes) * np.fft.fftn(kernel), axes=axes
            ).real
            + 0.01
        )
        for x in (true, found)
    )
    expected = np.mean(((a - b) ** 2).sum(axes) / ((a - 0.1) ** 2).sum(axes))
    assert float(ImageLoss(0.6, axes=len(shape))(true, found)) == pytest.approx(expected, rel=1e-3)
