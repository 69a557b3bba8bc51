"""The kernel's stages of a frame give what their twins in NumPy give."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_cadmm import LinearArray
from keras_cadmm.inference.kernel import binding, build
from keras_cadmm.radar import Recording, simulate_frame
from keras_cadmm.radar.processing import near_field
from keras_cadmm.radar.processing.cleaners import neighbours, shadows, surroundings
from keras_cadmm.radar.processing.kernel import abreast, bounces, imaging, jobs, targets, wavefronts
from keras_cadmm.radar.processing.kernel import surroundings as around
from keras_cadmm.studies.benchmark.streets import CHIRP, StreetRadar

# Each column with the difference that rounding and the two ways to a wave's direction may make.
TOLERANCES = {
    "angle_deg": 0.05,
    "phase_deg": 1,
    "range_m": 1e-3,
    "speed_m_per_s": 1e-3,
    "target_snr_db": 0.05,
    "range_std_m": 1e-3,
    "speed_std_m_per_s": 1e-3,
}


def twins(recording, **options):
    """The columns from the kernel's stages, and from those in NumPy."""
    quick = next(recording.points(array_error=0.02, **options)).columns
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(neighbours, "searched_map", lambda _: None)
        patch.setattr(surroundings, "searched_map", lambda _: None)
        patch.setattr(shadows, "kernel_correction", lambda *_: None)
        patch.setattr(near_field, "beams_of", lambda *_: None)
        patch.setattr(targets, "takes", lambda _: False)
        return quick, next(recording.points(array_error=0.02, **options)).columns


def assert_alike(quick, plain):
    for name in ("range_bin", "doppler_bin"):
        np.testing.assert_array_equal(quick[name], plain[name])
    is_alike = np.isclose(quick["amplitude"], plain["amplitude"], 0.01)
    for name in TOLERANCES.keys() & quick.keys():
        is_alike &= np.isclose(quick[name], plain[name], 0, TOLERANCES[name])
    # A hidden target that is right at a limit may take a round more in one of them.
    assert np.count_nonzero(~is_alike) <= len(is_alike) // 50


@pytest.mark.parametrize("instruction_set", binding.instruction_sets())
@pytest.mark.parametrize(
    ("board", "options"),
    [
        ("awr1642boost", {}),
        ("awr1642boost", {"dense": True}),
        ("awr1642boost", {"remove_static": True}),
        ("awr1843boost", {}),
    ],
)
def test_the_points_of_a_street(board, options, instruction_set, monkeypatch):
    monkeypatch.setenv("KERAS_CADMM_ISA", instruction_set)
    radar = StreetRadar(board, 32, 40e-6)
    gains = np.exp(0.3j * np.cos(np.arange(radar.radar().width)))
    frame = radar.scene((3, 1)).frames[0] * gains[:, None]
    chirp = replace(CHIRP, chirp_period_s=radar.period_s)
    quick, plain = twins(Recording([frame], board=board, chirp=chirp, calibration=gains), **options)
    assert len(quick["frame"]) > 30
    assert_alike(quick, plain)


@settings(max_examples=25)
@given(st.integers(0, 1000), st.sampled_from([4, 9, 32]), st.booleans(), st.booleans())
def test_targets_that_crowd_the_ends_of_both_axes(seed, chirps, conjugate, remove_static):
    low, high = [-2, chirps / 2 - 2, -50, 0.1], [9, chirps / 2 + 2, 50, 3]
    scene = np.random.default_rng(seed).uniform(low, high, (6, 4))
    scene[:, 0] %= 31
    scene[:, 1] = (scene[:, 1] + chirps / 2) % chirps - chirps / 2
    frame = simulate_frame(LinearArray.named("ula8"), scene, chirps, 32, 2, 0.01, seed)
    recording = Recording([frame], array="ula8", transmitters=2, conjugate=conjugate)
    assert_alike(*twins(recording, remove_static=remove_static))


@pytest.mark.parametrize("instruction_set", binding.instruction_sets())
@pytest.mark.parametrize("ghost", ["mirror", "ridge"])
def test_a_target_under_a_ghost_of_several_patterns(ghost, instruction_set, monkeypatch):
    """A mirror image has one factor for each receiver, and a ridge one for each transmitter."""
    monkeypatch.setenv("KERAS_CADMM_ISA", instruction_set)
    ula8, rng = LinearArray.named("ula8"), np.random.default_rng(0)
    strong = simulate_frame(ula8, [[12, 3, -20, 100]], 32, 64, 2)
    if ghost == "mirror":
        place, factors = [52, -3], 0.01 * np.exp(1j * np.tile([0, 2, 1, -2], 2))
        strong = strong + factors[:, None] * strong.conj()
    else:
        place, jitter = [12, -9], np.repeat(rng.normal(0, 0.02, (32, 2)), 4, 1)
        strong = strong * np.exp(1j * jitter)[..., None]
    size = 1 if ghost == "mirror" else 0.3
    frame = strong + simulate_frame(ula8, [[*place, 35, size]], 32, 64, 2, 1e-3)
    quick, plain = twins(Recording([frame], array="ula8", transmitters=2))
    assert_alike(quick, plain)
    np.testing.assert_allclose(np.sort(quick["angle_deg"]), [-20, 35], atol=0.5)


@pytest.mark.parametrize("scale", [1e-11, 1e15])
def test_hidden_targets_are_found_at_any_scale(scale):
    scene = [[12, 3, -20, 1], [14, 3, 25, 0.1]]
    frame = simulate_frame(LinearArray.named("ula8"), scene, 32, 32, 2, 1e-4, seed=0)
    points = next(Recording([scale * frame], array="ula8", transmitters=2).points())
    np.testing.assert_allclose(points.columns["angle_deg"], [-20, 25], atol=0.2)
    np.testing.assert_allclose(points.columns["amplitude"] / scale, [1, 0.1], rtol=0.03)


@pytest.mark.parametrize(
    ("structure", "file", "name"),
    [
        (jobs.CellMap, "cells.h", "cell_map"),
        (jobs.CellTable, "cells.h", "cell_table"),
        (jobs.SpreadTable, "cells.h", "spread_table"),
        (around.SurroundingsLimits, "surroundings.h", "surroundings_limits"),
        (around.SearchedMap, "surroundings.h", "searched_map"),
        (around.NeighboursSettings, "neighbours.c", "neighbours_settings"),
        (around._NeighboursJob, "neighbours.c", "neighbours_job"),
        (wavefronts.AntennaTable, "wavefronts.h", "antenna_table"),
        (wavefronts.CellCorrection, "wavefronts.h", "cell_correction"),
        (wavefronts.ShadowLimits, "wavefronts.h", "shadow_limits"),
        (wavefronts._FlattenJob, "wavefronts.h", "flatten_job"),
        (wavefronts._SeparateJob, "wavefronts.h", "separate_job"),
        (targets._TargetTable, "targets.h", "target_table"),
        (targets.SkirtSettings, "fitted_skirts.c", "skirt_settings"),
        (targets._DropJob, "fitted_skirts.c", "drop_job"),
        (targets.MeasureConstants, "measures.c", "measure_constants"),
        (targets._MeasuresJob, "measures.c", "measures_job"),
        (bounces.BounceLimits, "bounces.c", "bounce_limits"),
        (bounces._BouncesJob, "bounces.c", "bounces_job"),
        (abreast._Network, "abreast.h", "abreast_network"),
        (imaging._Cells, "abreast.h", "abreast_cells"),
        (imaging._DenseJob, "dense_cells.c", "dense_job"),
        (imaging._LobesJob, "lobes.c", "lobes_job"),
        (imaging._SkirtsJob, "skirts.h", "skirts_job"),
        (imaging.Canvas, "paint.c", "canvas"),
    ],
)
def test_the_structures_are_laid_out_as_in_the_c(structure, file, name):
    source = re.sub(r"/\*.*?\*/|\[\d\]", "", (build.RADAR_SOURCES / file).read_text(), flags=re.S)
    body = re.search(rf"{{([^{{}}]*)}} {name};", source)[1]
    assert re.findall(r"(\w+)[,;]", body) == [field for field, _ in structure._fields_]
