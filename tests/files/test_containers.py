"""The same content gives the same result in every container, for every kind of input.

Each container is written by another library, so none shares the readers' conventions.
"""

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_cadmm import LinearArray
from keras_cadmm.description.calibration_file import radar_in_calibration
from keras_cadmm.description.partial import PartialRadar
from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.coordinates import read_coordinates
from keras_cadmm.files.labelled import read_labelled, stored_geometry
from keras_cadmm.files.response import read_response
from keras_cadmm.files.snapshots import open_covariances
from keras_cadmm.radar import open_frames, read_calibration, read_snapshots
from tests.support import noise

NEIGHBOURS = {
    "rate_hz": 1e6,
    "remark": "second run",
    "is_good": np.array([True, False, True]),
    "nothing": np.zeros(0),
    "about": {"site": "roof", "temperature": 21.5},
}


def flat(content, separator):
    found = {}
    for name, value in content.items():
        if isinstance(value, dict):
            found |= {name + separator + k: v for k, v in flat(value, separator).items()}
        else:
            found[name] = value
    return found


def hdf5(path, content):
    with h5py.File(path, "w") as file:
        file.update(flat(content, "/"))


CONTAINERS = {
    "v5.mat": lambda path, content: scipy.io.savemat(path, content, do_compression=True),
    "v73.mat": lambda path, content: hdf5storage.savemat(
        str(path), content, store_python_metadata=False
    ),
    "a.npz": lambda path, content: np.savez(path, **flat(content, ".")),
    "a.h5": hdf5,
}


def as_stored(draw, values):
    """Complex numbers as they are, as two fields, or with a last axis of I and Q."""
    forms = [
        values,
        {"re": values.real, "im": values.imag},
        np.stack([values.real, values.imag], -1),
    ]
    return forms[draw(st.integers(0, 2))]


# Each kind gives its variables, what reads them, and the values that must come out.


def snapshots(draw, rng, channels):
    y = noise(rng, draw(st.sampled_from([1, 9])), channels).astype("F")
    stored = np.squeeze(y.T if draw(st.booleans()) else y)
    return {"y": as_stored(draw, stored)}, lambda path: [read_snapshots(path, channels)], [y]


def covariances(draw, rng, channels):
    r = noise(rng, 9, channels, channels).astype("F")

    def read(path):
        return list(open_covariances(DataFile(path), channels, None).blocks())

    return {"r": as_stored(draw, np.moveaxis(r, 0, 2))}, read, [r]


def cubes(draw, rng, channels):
    cube = np.round(100 * noise(rng, 3, 4, channels, 16))
    is_real = draw(st.booleans())
    stored = cube.real.astype("i2") if is_real else as_stored(draw, cube)
    return {"adc": stored}, lambda path: [[*open_frames(path)]], [cube.real if is_real else cube]


def gains(draw, rng, channels):
    if draw(st.booleans()):
        signs = np.resize([1, -1, -1], channels)
        return {"signs": signs}, lambda path: [read_calibration(path)], [signs]
    values = noise(rng, draw(st.sampled_from([1, 3])), channels).astype("F")
    stored = as_stored(draw, np.squeeze(values))
    return {"gains": stored}, lambda path: [read_calibration(path)], [values.ravel()]


def cascade_calibration(draw, rng, channels):
    peaks, bins = noise(rng, 3, channels), rng.integers(200, 205, (3, channels)).astype(float)
    result = {"PeakValMat": peaks, "RangeMat": bins, "Rx_fft": noise(rng, 80, channels, 3)}
    params = {"Slope_MHzperus": 79.0, "Sampling_Rate_sps": 8e6}

    def read(path):
        found = radar_in_calibration(str(path), PartialRadar(), order=[3, 2, 1]).calibration
        return [found.gains, found.beat_offsets, found.sweep_hz_a_sample]

    sent = peaks[::-1].ravel() / np.abs(peaks).mean(), (bins[::-1].ravel() - bins[2, 0]) / 80
    return {"calibResult": result, "params": params}, read, [*sent, 79e12 / 8e6]


def coordinates(draw, rng, channels):
    mm, order = rng.uniform(-90, 90, (channels, 3)), rng.permutation(channels)
    forms = [{"xyz": mm[order]}, {"pos": mm[order].T}, dict(zip("xyz", mm[order].T, strict=True))]
    content = forms[draw(st.integers(0, 2))] | {"channel": order + 1, "units": "mm"}
    return content, lambda path: [read_coordinates(str(path)).values], [mm / 1000]


def response(draw, rng, channels):
    angle_deg, rows = np.linspace(-60, 60, 11), noise(rng, 11, channels).astype("F")
    content = {"theta_rad": np.radians(angle_deg), "response": as_stored(draw, rows.T)}
    return content, lambda path: read_response(str(path)), [angle_deg, rows]


def labelled(draw, rng, channels):
    y, angle_deg = noise(rng, 9, channels).astype("F"), rng.uniform(-60, 60, (9, 2))
    amplitude, positions = noise(rng, 9, 2), np.arange(channels)
    content = {"snapshots": y, "angle_deg": angle_deg, "amplitude": amplitude}
    content |= {"snr_db": np.arange(9.0), "positions": positions, "spacing": 0.5}

    def read(path):
        found = read_labelled(DataFile(path), LinearArray(positions))
        scenes = found.scenes.snapshots, found.scenes.frequency, found.scenes.amplitude
        return [*scenes, found.snr_db, *stored_geometry(DataFile(path))]

    frequency = np.sin(np.radians(angle_deg)) / 2
    return content, read, [y, frequency, amplitude, np.arange(9), positions, 0.5]


KINDS = [snapshots, covariances, cubes, gains, cascade_calibration, coordinates, response, labelled]


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=20)
@given(data=st.data(), seed=st.integers(0, 99), channels=st.integers(4, 8))
def test_the_container_does_not_matter(kind, tmp_path_factory, data, seed, channels):
    content, read, expected = kind(data.draw, np.random.default_rng(seed), channels)
    if kind is not labelled and data.draw(st.booleans()):
        content = {"run": content}
    content |= {
        name: NEIGHBOURS[name] for name in data.draw(st.sets(st.sampled_from([*NEIGHBOURS])))
    }
    folder = tmp_path_factory.mktemp("containers")
    for name, write in CONTAINERS.items():
        write(folder / name, content)
        for found, true in zip(read(folder / name), expected, strict=True):
            assert np.shape(found) == np.shape(true), name
            np.testing.assert_allclose(found, true, rtol=1e-6, atol=1e-9, err_msg=name)
