"""The general fit's kernel on odd input. It runs under the sanitizers too."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_cadmm import ArbitraryArray, Estimator, LinearArray
from keras_cadmm.inference.kernel import binding, build, general
from tests.blocks import IN_SPACE, RING, coupled, exact, snapshots, table_of, waves
from tests.support import noise

ANGLES = np.arange(-60, 61, 3)
MEASURED = ArbitraryArray.measured(ANGLES, table_of(coupled, ANGLES, 50))
ON_A_RING = Estimator.for_array(ArbitraryArray(RING))


@pytest.fixture(params=binding.instruction_sets())
def instruction_set(request, monkeypatch):
    monkeypatch.setenv("KERAS_CADMM_ISA", request.param)


@pytest.mark.parametrize("times", [1, 4, 30])
def test_every_instruction_set_finds_the_sources(instruction_set, times):
    truth = np.array([[-25.0, 30]] * 3)
    for array, wave in (
        (MEASURED, coupled(truth)),
        (ArbitraryArray(IN_SPACE), waves(IN_SPACE, truth)),
    ):
        y = snapshots(np.random.default_rng(0), wave, times, 40)
        assert exact(Estimator.for_array(array).estimate(y, joint=True), truth, 1) == 1


@pytest.mark.parametrize(("channels", "axes"), [(2, 1), (3, 2), (3, 3), (9, 3), (17, 2), (35, 1)])
def test_the_largest_fit_stays_inside_its_memory(instruction_set, channels, axes):
    rng = np.random.default_rng(channels)
    fit = Estimator.for_array(
        ArbitraryArray(rng.uniform(0, channels / axes**3 + 0.3, (channels, axes)))
    )
    for times in (1, 2, channels, 40):
        most = max(
            min(fit.max_targets + times // 2, channels - fit.array.axes, 16), fit.max_targets
        )
        y = noise(rng, times, channels)
        assert (
            fit.estimate(y, joint=True, count=most, effort=32 if channels < 10 else 1).count == most
        )
        assert fit.estimate(y, 1, joint=True, effort=1).count <= most


@given(
    st.lists(st.floats(width=32), min_size=10, max_size=10),
    st.sampled_from([1, 2, 7]),
    st.booleans(),
)
def test_any_floats_give_a_sound_result(values, times, is_known):
    row = np.array(values, np.float32).view(np.complex64)
    y = np.array([np.roll(row, shift // 2) for shift in range(times)])
    found = ON_A_RING.estimate(
        y, joint=True, **dict(noise_variance=1, array_error=0.01) if is_known else {}
    )
    assert (
        found.valid
        == np.isfinite(y).all()
        == np.isfinite(found.noise_variance)
        == (found.unexplained <= 1)
    )
    for field in (found.angle_deg, found.amplitude, found.angle_std_deg):
        assert np.isfinite(field).tolist() == [slot < found.count for slot in range(len(field))]


@pytest.mark.parametrize("times", [3, 30])
def test_a_result_depends_neither_on_the_blocks_beside_it_nor_on_its_scale(times):
    rng, array = np.random.default_rng(0), LinearArray.named("mimo12")
    y = snapshots(
        rng, waves(np.array(array.positions) / 2, rng.uniform(-60, 60, (24, 3))), times, 10
    )
    y[5], y[9], y[11] = 0, y[9, :1], noise(rng, times, 12)
    whole = Estimator.for_array(array, threads=3).estimate(y, joint=True)
    alone = Estimator.for_array(array, threads=1)
    for row in range(0, 24, 3):
        for scale in (1, 2.0**-90, 2.0**60):
            found = alone.estimate(y[row] * scale, joint=True)
            np.testing.assert_allclose(
                found.angle_deg[:6], whole.angle_deg[row, :6], atol=0 if scale == 1 else 1e-3
            )


def test_the_binding_lays_its_structures_out_as_the_c_does():
    source = re.sub(
        r"/\*.*?\*/|\[\w+\]", "", (build.SOURCES / "general/general.h").read_text(), flags=re.S
    )
    for structure, name in ((general._Model, "general_model"), (general._Job, "general_job")):
        body = re.search(rf"{{([^{{}}]*)}} {name};", source)[1]
        assert re.findall(r"(\w+)[,;]", body) == [field for field, _ in structure._fields_]
    *first, last = general.RESULT.names
    body = re.search(r"struct general_result {(.*)} general_result;", source, re.S)[1]
    assert re.findall(r"(\w+)[,;]", body) == [*first, *general.RESULT[last].base.names, last]
