import numpy as np
import pytest
import scipy.linalg
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

from keras_cadmm import InputError
from keras_cadmm._tensorflow import tf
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


def detection_term(truth, estimate):
    """The docstring's formula, one bin at a time."""
    reach = 2 if truth.ndim == 1 else 1
    bins, targets = list(np.ndindex(truth.shape)), np.argwhere(truth)

    def is_near(a, b):
        distance = np.abs(np.subtract(a, b))
        return (np.minimum(distance, truth.shape - distance) <= reach).all()

    if not len(targets):
        return 0
    shares = [
        max(abs(estimate[b]) for b in bins if is_near(b, t)) / abs(truth[tuple(t)]) for t in targets
    ]
    stray = sum(abs(estimate[b]) for b in bins if not any(is_near(b, t) for t in targets))
    missed = scipy.special.expit(30 * (0.6 - np.array(shares)))
    return missed.mean() + 0.01 * stray / np.abs(truth).max()


@given(st.sampled_from([(9,), (24,), (5, 4), (8, 6)]), st.integers(0, 1000))
def test_the_detection_term_is_that_of_the_docstring(shape, seed):
    """The last spectrum has no target."""
    rng = np.random.default_rng(seed)
    truth = noise(rng, 3, *shape) * (rng.random((3, *shape)) < 0.15)
    truth[-1], estimate = 0, 0.35 * noise(rng, 3, *shape)
    plain, loss = (SmoothedNMSE(axes=len(shape), detection_weight=w) for w in (0, 0.7))
    loss = SmoothedNMSE.from_config(loss.get_config())
    expected = 0.7 * np.mean(list(map(detection_term, truth, estimate)))
    added = float(loss(truth, estimate) - plain(truth, estimate))
    assert added == pytest.approx(expected, abs=1e-3)


def test_the_detection_term_pulls_up_a_peak_that_is_just_too_low_and_is_finite_at_zero():
    truth = np.eye(2, 16, dtype="F") * [[1j], [0]]
    estimate = tf.constant(0.55 * np.roll(truth, -2, -1))
    with tf.GradientTape() as tape:
        tape.watch(estimate)
        term = SmoothedNMSE(detection_weight=1)(truth, estimate) - SmoothedNMSE()(truth, estimate)
    gradient = tape.gradient(term, estimate).numpy()
    slope = 30 * scipy.special.expit(1.5) * scipy.special.expit(-1.5)
    np.testing.assert_allclose(gradient, -slope / 2 * np.roll(truth, -2, -1), atol=1e-4)
    with pytest.raises(InputError, match="detection_weight"):
        SmoothedNMSE(detection_weight=-1)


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
