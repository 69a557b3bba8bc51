"""Positions, response tables and WAV files, as other programs write them."""

import struct
import wave
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

from keras_cadmm import InputError
from keras_cadmm.files.geometry import read_coordinates, read_response
from keras_cadmm.files.wave import Band, Wave
from tests.blocks import IN_SPACE, coupled

ANGLES = np.arange(-30, 31, 4.0)
ROWS = coupled(ANGLES)
PAIRS = np.c_[ANGLES, ROWS.view(float)]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def hdf5(name, **variables):
    with h5py.File(name, "w") as file:
        file.create_group("array").update(variables)


def frame(columns="xyz", **more):
    return pd.DataFrame(more | dict(zip(columns, IN_SPACE.T, strict=True)))


POSITIONS = {
    "p.npy": lambda name: np.save(name, IN_SPACE),
    "rows.npy": lambda name: np.save(name, IN_SPACE.T),
    "p.npz": lambda name: np.savez(name, xyz=IN_SPACE, angle_deg=[1, 2, 3], r=np.eye(10) + 0j),
    "named.npz:b": lambda name: np.savez(name[:-2], a=-IN_SPACE, b=IN_SPACE),
    "p.mat": lambda name: scipy.io.savemat(
        name, {"ElementPosition": IN_SPACE.T, "fc": 1e9, "w": np.ones(10)}
    ),
    "axes.mat": lambda name: scipy.io.savemat(name, dict(zip("xyz", IN_SPACE.T, strict=True))),
    "p.h5": lambda name: hdf5(name, mics=IN_SPACE),
    "p.txt": lambda name: np.savetxt(name, IN_SPACE, header="my array"),
    "rows.csv": lambda name: np.savetxt(name, IN_SPACE.T, delimiter=","),
    "index.csv": lambda name: frame().to_csv(name),
    "numbers.csv": lambda name: pd.DataFrame(IN_SPACE).to_csv(name),
    "order.csv": lambda name: frame(name=list("abcdefghij"))[["z", "name", "x", "y"]].to_csv(
        name, index=False
    ),
    "german.csv": lambda name: frame(["a", "b", "c"], channel=range(10)).to_csv(
        name, sep=";", decimal=",", index=False
    ),
}


@pytest.mark.parametrize("name", POSITIONS)
def test_positions(name):
    POSITIONS[name](name)
    values, in_metres = read_coordinates(name)
    np.testing.assert_allclose(values, IN_SPACE, rtol=1e-12)
    assert not in_metres


@pytest.mark.parametrize(
    ("text", "values", "in_metres"),
    [
        ("0\n0.4\n1.1\n", [0, 0.4, 1.1], False),
        ("0,0.4,1.1,1.5,2\n", [0, 0.4, 1.1, 1.5, 2], False),
        ("x\n0\n0.4\n", [0, 0.4], False),
        ("0 1\n2 3\n4 6\n", [[0, 1], [2, 3], [4, 6]], False),
        ("x,z\n1,2\n3,4\n", [[1, 0, 2], [3, 0, 4]], False),
        ("mic,X (mm),Y (mm)\n1,0,32\n2,-32,0\n", [[0, 0.032], [-0.032, 0]], True),
    ],
)
def test_positions_in_text(text, values, in_metres):
    Path("p.csv").write_text(text)
    found = read_coordinates("p.csv")
    np.testing.assert_allclose(found.values, values)
    assert found.in_metres == in_metres


def test_an_empty_axis_is_refused_and_a_possible_counter_gets_a_notice(caplog):
    Path("p.csv").write_text("mic,x,y\n1,0.1,\n2,0.5,\n")
    with pytest.raises(InputError, match="line 2, column 3"):
        read_coordinates("p.csv")
    np.savetxt("p.csv", np.c_[range(10), IN_SPACE[:, :2]])
    assert read_coordinates("p.csv").values.shape == (10, 3) and "counts up by 1" in caplog.text


def long_table(name):
    angle, channel = (v.ravel() for v in np.meshgrid(ANGLES, range(12), indexing="ij"))
    columns = {
        "channel": channel,
        "azimuth_deg": angle,
        "re": ROWS.real.ravel(),
        "im": ROWS.imag.ravel(),
    }
    pd.DataFrame(columns).sample(frac=1, random_state=0).to_csv(name, index=False)


def polar_table(name):
    columns = {"Theta (rad)": np.radians(ANGLES)}
    for m, column in enumerate(ROWS.T):
        columns |= {
            f"rx{m} mag (dB)": 20 * np.log10(np.abs(column)),
            f"rx{m} phase (deg)": np.angle(column, deg=True),
        }
    pd.DataFrame(columns).to_csv(name)


TABLES = {
    "t.npz": lambda name: np.savez(name, angle_deg=ANGLES, response=ROWS),
    "parts.npz": lambda name: np.savez(
        name, theta=ANGLES, snr=ANGLES + 1, real=ROWS.real, imag=ROWS.imag
    ),
    "named.npz:a,s": lambda name: np.savez(name[:-4], a=ANGLES, b=-ANGLES, s=ROWS, t=ROWS[::-1]),
    "t.mat": lambda name: scipy.io.savemat(name, {"ang_list": ANGLES, "bv_list": ROWS}),
    "turned.mat": lambda name: scipy.io.savemat(
        name, {"cal": {"grid": ANGLES[:, None], "A": ROWS.T}}
    ),
    "t.h5": lambda name: hdf5(name, azimuth=ANGLES, steering=np.stack([ROWS.real, ROWS.imag], -1)),
    "t.npy": lambda name: np.save(name, np.c_[ANGLES, ROWS]),
    "pairs.npy": lambda name: np.save(name, PAIRS),
    "pairs.csv": lambda name: np.savetxt(name, PAIRS, delimiter=","),
    "complex.txt": lambda name: np.savetxt(name, np.c_[ANGLES, ROWS]),
    "t.csv": lambda name: (
        pd.DataFrame(ROWS).add_prefix("ch").assign(angle_deg=ANGLES).to_csv(name, index=False)
    ),
    "index.csv": lambda name: pd.DataFrame(ROWS, ANGLES).to_csv(name),
    "named.csv": lambda name: pd.DataFrame(
        PAIRS, columns=["angle", *(f"ch{m}_{p}" for m in range(12) for p in ("re", "im"))]
    ).to_csv(name, index=False),
    "polar.csv": polar_table,
    "long.csv": long_table,
}


@pytest.mark.parametrize("name", TABLES)
def test_tables(name):
    TABLES[name](name)
    angle_deg, rows = read_response(name)
    np.testing.assert_allclose(angle_deg, ANGLES, atol=1e-9)
    np.testing.assert_allclose(rows, ROWS, atol=1e-5)


@pytest.mark.parametrize(
    ("read", "variables", "message"),
    [
        (read_coordinates, dict(a=IN_SPACE, b=IN_SPACE), "f.npz:NAME"),
        (read_coordinates, dict(a=np.ones((5, 4))), r"got the shape \(5, 4\)"),
        (read_coordinates, dict(x=[1, 2], y=[1, 2, 3]), "of one length"),
        (read_response, dict(response=ROWS), "angles beside the response"),
        (read_response, dict(response=ROWS / ROWS[:, :1]), "angles beside the response"),
        (read_response, dict(angle=ANGLES[1:], response=ROWS), "one list of angles"),
        (
            read_response,
            dict(angle=ANGLES, response=np.stack([ROWS] * 3, -1)),
            "several elevations",
        ),
    ],
)
def test_refusals(read, variables, message):
    np.savez("f.npz", **variables)
    with pytest.raises(InputError, match=message):
        read("f.npz")


SAMPLES = np.random.default_rng(0).integers(-100, 100, (50, 3))


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "f4", "f8"])
def test_waves_that_scipy_writes(dtype):
    scipy.io.wavfile.write("a.wav", 8000, (SAMPLES + 128 * (dtype == "u1")).astype(dtype))
    file = Wave(Path("a.wav"))
    assert file.rate_hz == 8000 and (file.read(0, len(file)) == SAMPLES).all()


def bytes_of_24_bits():
    return b"".join(int(v).to_bytes(3, "little", signed=True) for v in 80_001 * SAMPLES.ravel())


def test_a_wave_of_24_bits():
    with wave.open("a.wav", "wb") as file:
        file.setparams((3, 3, 48_000, 0, "NONE", ""))
        file.writeframes(bytes_of_24_bits())
    assert (Wave(Path("a.wav")).read(0, 50) == 80_001 * SAMPLES).all()


def test_an_extensible_rf64_file_with_other_chunks():
    guid = bytes.fromhex("0100000000001000800000aa00389b71")
    form = struct.pack("<HHIIHHHHI", 0xFFFE, 3, 48_000, 432_000, 9, 24, 22, 24, 0) + guid
    rest = b"fmt " + struct.pack("<I", 40) + form + b"JUNK\3\0\0\0abc\0data" + b"\xff" * 4
    rest += bytes_of_24_bits() + b"LIST\4\0\0\0INFO"
    sizes = b"ds64" + struct.pack("<IQQQI", 28, len(rest) + 40, 450, 50, 0)
    Path("a.wav").write_bytes(b"RF64\xff\xff\xff\xffWAVE" + sizes + rest)
    file = Wave(Path("a.wav"))
    assert len(file) == 50 and (file.read(0, 50) == 80_001 * SAMPLES).all()


def test_a_wave_that_was_cut_or_never_closed(caplog):
    scipy.io.wavfile.write("a.wav", 8000, SAMPLES.astype("i2"))
    content = Path("a.wav").read_bytes()
    for damaged, length, notice in (
        (content[:-8], 48, "cut short"),
        (content[:40] + bytes(4) + content[44:], 50, "not state"),
    ):
        Path("a.wav").write_bytes(damaged)
        assert (Wave(Path("a.wav")).read(0, 99) == SAMPLES[:length]).all() and notice in caplog.text


def test_a_band_keeps_a_tone_with_its_amplitude_and_phases_and_measures_the_spread():
    time, phases = np.arange(400_000)[:, None] / 16_000, np.array([0, 1, -2])
    tone, other = 3 * np.cos(2 * np.pi * 1002 * time + phases), 30 * np.cos(2 * np.pi * 1500 * time)
    scipy.io.wavfile.write("a.wav", 16_000, (tone + other + 5).astype("f"))
    y = np.concatenate(list((band := Band(Wave(Path("a.wav")), 1000)).blocks()))
    assert len(y) == len(band) == 780 and band.spread < 1e-8
    np.testing.assert_allclose(
        y * np.exp(-1j * np.angle(y[:, :1])), np.tile(3 * np.exp(1j * phases), (780, 1)), rtol=0.02
    )
    scipy.io.wavfile.write("a.wav", 16_000, np.random.default_rng(0).standard_normal((400_000, 2)))
    list((band := Band(Wave(Path("a.wav")), 1000)).blocks())
    # A Hann window's spectrum has a variance of a third of a bin squared.
    assert band.spread == pytest.approx(1 / 3 / 64**2, rel=0.1)
