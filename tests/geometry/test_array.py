import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_cadmm import InputError, LinearArray, virtual_positions
from keras_cadmm.geometry.grid import gram_eigenvalues
from tests.support import SLA30, dictionary

geometries = st.lists(st.integers(-20, 20), min_size=2, max_size=12).filter(
    lambda p: len(set(p)) > 1
)


def test_a_target_at_plus_30_degrees_leads_by_a_quarter_turn_an_element():
    array = LinearArray([0, 1, 2, -1])
    np.testing.assert_allclose(array.steering(array.frequency(30)), [1, 1j, -1, -1j], atol=1e-12)


def test_bins_without_an_angle_and_the_field_of_view():
    np.testing.assert_allclose(LinearArray([0, 1], 0.25).angle_deg([0.125, 0.3]), [30, np.nan])
    assert LinearArray([0, 1], 1.0).field_of_view_deg == pytest.approx(30)
    assert LinearArray([1, 3, 7]).field_of_view_deg == pytest.approx(30)
    assert [LinearArray([0, 2], s).visible_band for s in (0.2, 0.5)] == [0.4, 0.5]
    assert SLA30.field_of_view_deg == 90


@pytest.mark.parametrize(
    ("name", "size", "targets"),
    [("sla30", 256, 12), ("ula30", 256, 12), ("ula2", 32, 1), ("ula8", 64, 4), ("ula86", 512, 16)],
)
def test_named_arrays(name, size, targets):
    array = LinearArray.named(name)
    assert (array.name, array.grid_size, array.max_targets) == (name, size, targets)


@given(geometries, st.integers(41, 64))
def test_gram_eigenvalues_are_those_of_the_dense_matrix(positions, size):
    a = dictionary(LinearArray(positions), size)
    column = (a.conj().T @ a)[:, 0]
    np.testing.assert_allclose(
        gram_eigenvalues(LinearArray(positions), size), np.fft.fft(column), atol=1e-8
    )


@given(geometries, st.floats(0.3, 0.7))
def test_positions_in_metres_give_the_same_distances(positions, spacing):
    wavelengths = np.array(positions) * spacing
    array = LinearArray.from_metres(0.2 + wavelengths * 299_792_458 / 77e9, 77e9)
    found = np.array(array.positions) * array.spacing
    np.testing.assert_allclose(found, wavelengths - wavelengths[0], atol=0.02)


def test_the_cascade_board_has_144_channels_on_86_positions():
    receivers = [0, 1, 2, 3, 11, 12, 13, 14, 46, 47, 48, 49, 50, 51, 52, 53]
    array = LinearArray(virtual_positions(range(0, 36, 4), receivers))
    assert (array.size, array.distinct, array.span) == (144, 86, 86)
    assert array.positions[15:18] == (53, 4, 5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LinearArray([0, 1.5]), "expected integers.*got 1.5"),
        (lambda: LinearArray([3, 3]), "apart, got 0"),
        (lambda: LinearArray([0, 10**5]), "apart, got 100000"),
        (lambda: LinearArray([0, np.nan]), "finite"),
        (lambda: LinearArray([[0, 1], [2]]), r"a list of finite numbers, got \[\[0"),
        (lambda: LinearArray("01"), "a list of finite numbers, got '01'"),
        (lambda: LinearArray([0, 1], 0), "spacing: .*above zero, got 0"),
        (lambda: LinearArray(range(1025)), "1024, got 1025"),
        (lambda: LinearArray.named("ula99999999999"), "1024, got 99999999999"),
        (lambda: LinearArray.named("sla31"), "sla30 or ulaM"),
        (lambda: LinearArray.from_metres([0.1, 0.1], 77e9), "apart"),
    ],
)
def test_bad_geometry_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
