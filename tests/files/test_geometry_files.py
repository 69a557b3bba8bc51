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
from keras_cadmm.files.band import Band
from keras_cadmm.files.coordinates import read_coordinates
from keras_cadmm.files.response import read_response
from keras_cadmm.files.wave import Wave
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
    found = read_coordinates(name)
    np.testing.assert_allclose(found.values, IN_SPACE, rtol=1e-12)
    assert found.unit is None


@pytest.mark.parametrize(
    ("text", "values", "in_metres"),
    [
        ("0\n0.4\n1.1\n", [0, 0.4, 1.1], False),
        ("0,0.4,1.1,1.5,2\n", [0, 0.4, 1.1, 1.5, 2], False),
        ("x\n0\n0.4\n", [0, 0.4], False),
        ("0 1\n2 3\n4 6\n", [[0, 1], [2, 3], [4, 6]], False),
        ("ypos,xpos\n1,2\n3,4\n", [[2, 1], [4, 3]], False),
        ("name,x\nA,0\nB,0.4\n", [0, 0.4], False),
        ("y,x,\n1,2,0\n3,4,1\n", [[2, 1], [4, 3]], False),
        ('"y" "x"\n"1" 1.5 2\n"2" 3 4\n', [[2, 1.5], [4, 3]], False),
        ("# channel y x in cm\n1 1 2\n0 3 4\n", [[0.04, 0.03], [0.02, 0.01]], True),
        ("x,z\n1,2\n3,4\n", [[1, 0, 2], [3, 0, 4]], False),
        ("mic,X (mm),Y (mm)\n1,0,32\n2,-32,0\n", [[0, 0.032], [-0.032, 0]], True),
    ],
)
def test_positions_in_text(text, values, in_metres):
    Path("p.csv").write_text(text)
    found = read_coordinates("p.csv")
    np.testing.assert_allclose(found.values, values)
    assert (found.unit == "metres") == in_metres


def test_an_empty_axis_is_refused_and_a_possible_counter_gets_a_notice(caplog):
    Path("p.csv").write_text("mic,x,y\n1,0.1,\n2,0.5,\n")
    with pytest.raises(InputError, match="line 2, column 3"):
        read_coordinates("p.csv")
    np.savetxt("p.csv", np.c_[range(10), IN_SPACE[:, :2]])
    assert read_coordinates("p.csv").values.shape == (10, 3) and "counts up by 1" in caplog.text


MM = np.array([[0, 72.5], [68.5, 22.25], [42.3, -58.2], [-42.3, -58.7], [-68.5, 22.2]])
SHUFFLED = [3, 0, 4, 1, 2]


@pytest.mark.parametrize(
    ("header", "mm_a_unit"),
    [
        ("x (millimetres),y (millimetres)", 1),
        ("X [inch],Y [inch]", 25.4),
        ("x_in,y_in", 25.4),
        ("x in cm,y in cm", 10),
        ("x/ft,y/ft", 304.8),
        ("xMeters,yMeters", 1000),
        ("x (\N{MICRO SIGN}m),y (\N{MICRO SIGN}m)", 0.001),
        ("x_mm,y_cm", [1, 10]),
        ("x_mm,y", 1),
        ("xmm,ymm", 1),
        ("x,y\nmm,mm", 1),
        ("x,y\n[in],[cm]", [25.4, 10]),
        ("x (mm) y (cm)", [1, 10]),
        ("# Positions in millimeters\nx,y", 1),
        ("x,y\n# units: cm", 10),
        ("# x y in inches", 25.4),
        ("east_m,north_m", 1000),
    ],
)
def test_a_stated_unit_of_length_counts(header, mm_a_unit):
    delimiter = "," if "," in header else " "
    np.savetxt("p.csv", MM / mm_a_unit, "%.9g", delimiter, "\n", header, "", "", "utf-8")
    found = read_coordinates("p.csv")
    np.testing.assert_allclose(found.values, MM / 1000, atol=1e-9)
    assert found.unit == "metres"


def test_a_unit_in_a_column_an_attribute_or_a_variable():
    pd.DataFrame(MM, columns=[*"xy"]).assign(unit="mm").to_csv("p.csv")
    with h5py.File("p.h5", "w") as file:
        file.create_dataset("xy", data=MM).attrs["units"] = "mm"
        file.create_dataset("height", data=1.5).attrs["units"] = "m"
    scipy.io.savemat("p.mat", {"array": {"xy": MM, "units": "millimetres"}})
    for name in ("p.csv", "p.h5", "p.mat"):
        np.testing.assert_allclose(read_coordinates(name).values, MM / 1000)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("x (furlong),y (furlong)", "unit 'furlong'"),
        ("x,y\npx,px", "unit 'px'"),
        ("x,y\nmm,px", "unit 'px'"),
        ("x (10 mm),y (10 mm)", "unit '10 mm'"),
        ("# units: cubits\nx,y", "unit 'cubits'"),
        ("x_mm,y_lambda", "one unit.*x_mm, y_lambda"),
        ("radius_mm,azimuth_deg", "columns x, y and z, got radius_mm, azimuth_deg"),
        ("lat,lon", "columns x, y and z, got lat, lon"),
    ],
)
def test_what_cannot_be_followed_is_refused_with_its_cause(header, message):
    np.savetxt("p.csv", MM, "%g", ",", header=header, comments="")
    with pytest.raises(InputError, match=f"^p.csv: .*{message}"):
        read_coordinates("p.csv")


def test_names_that_are_not_followed_get_a_notice(caplog):
    for header, notice in (("x_px,y_px", "'px' in x_px"), ("a,b", "a, b of p.csv as x, y")):
        np.savetxt("p.csv", MM, "%g", ",", header=header, comments="")
        assert (read_coordinates("p.csv").values == MM).all() and notice in caplog.text


def shuffled(**columns):
    return pd.DataFrame({"y": MM[:, 1], "x": MM[:, 0]} | columns).iloc[SHUFFLED]


def turned(name):
    table = shuffled().T
    table.set_axis([f"mic{n + 1}" for n in SHUFFLED], axis=1).to_csv(name)


NUMBERED = {
    "channel.csv": lambda name: shuffled(channel=range(5)).to_csv(name, index=False),
    "gaps.csv": lambda name: shuffled(**{"Channel No.": [1, 2, 4, 8, 16]}).to_csv(name),
    "index.csv": lambda name: shuffled().to_csv(name),
    "labels.csv": lambda name: shuffled(name=[f"RX{n}" for n in range(8, 13)]).to_csv(
        name, index=False
    ),
    "both.csv": lambda name: shuffled(antenna=[4, 3, 2, 1, 0], ch=range(5)).to_csv(name),
    "mimo.csv": lambda name: shuffled(rx=[0, 1, 2, 0, 1], tx=[0, 0, 0, 1, 1]).to_csv(name),
    "turned.csv": turned,
    "axes.npz": lambda name: np.savez(name, **shuffled(channel=range(5))),
    "matrix.mat": lambda name: scipy.io.savemat(name, {"xy": MM[SHUFFLED], "channels": SHUFFLED}),
    "records.npy": lambda name: np.save(name, shuffled(mic=range(5)).to_records(index=False)),
}


@pytest.mark.parametrize("name", NUMBERED)
def test_elements_follow_their_channel_numbers(name, caplog):
    NUMBERED[name](name)
    assert (read_coordinates(name).values == MM).all() and "Sorting the channels" in caplog.text


def test_serial_numbers_do_not_sort_and_a_repeated_channel_is_refused(caplog):
    shuffled(id=[101, 205, 317, 420, 555]).to_csv("p.csv", index=False)
    assert (read_coordinates("p.csv").values == MM[SHUFFLED]).all() and "for names" in caplog.text
    shuffled(channel=[0, 1, 1, 3, 4]).to_csv("p.csv")
    with pytest.raises(InputError, match=r"p\.csv: expected each channel once.*1 twice"):
        read_coordinates("p.csv")


@pytest.mark.parametrize("row", ["A,,0.4", "A,?,0.4", "A,0.4,", "A,,"])
def test_a_first_row_that_lacks_a_number_is_not_taken_for_the_header(row):
    Path("p.csv").write_text(f"name,x,y\n{row}\nB,0.4,0.1\nC,-0.3,-0.2\n")
    with pytest.raises(InputError, match=r"^p\.csv, line 2, column [23]: expected a number"):
        read_coordinates("p.csv")


def named_table(before, after=(), index=True):
    parts = {f"ch{m}_{p}": PAIRS[:, 1 + 2 * m + i] for m in range(12) for i, p in enumerate("IQ")}
    return lambda name: pd.DataFrame(before | parts | dict(after)).to_csv(name, index=index)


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
    "numbers.csv": lambda name: pd.DataFrame(PAIRS).to_csv(name, index=False),
    "both.csv": named_table({"angle_rad": np.radians(ANGLES), "angle_deg": ANGLES}),
    "phi.csv": named_table({"phi": ANGLES}),
    "cut.csv": named_table({"theta": 90 + 0 * ANGLES, "phi (deg)": ANGLES}),
    "turntable.csv": named_table({"frequency": 1e9 + 0 * ANGLES}, {"turntable": ANGLES}),
    "chosen.csv:b": lambda name: named_table({"a": -ANGLES, "b": ANGLES})(name[:-2]),
    "radians.npz": lambda name: np.savez(name, a=np.radians(ANGLES), a_units="rad", r=ROWS),
    "channels.npz": lambda name: np.savez(
        name, angle=ANGLES, response=ROWS[:, ::-1], channel=np.arange(12)[::-1]
    ),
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


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({}, "one column of azimuths, got none"),
        ({"time": ANGLES + 50, "turntable": ANGLES}, "got 'time', 'turntable'"),
        ({"azimuth": ANGLES, "elevation": ANGLES % 8}, "several elevations"),
        ({"angle (mrad)": ANGLES}, "deg or rad, got 'angle .mrad.'"),
        ({"sin_theta": ANGLES / 60}, "deg or rad, got 'sin_theta'"),
    ],
)
def test_a_table_whose_angles_are_in_doubt_is_refused(columns, message):
    named_table(columns)("t.csv")
    with pytest.raises(InputError, match=f"^t.csv: .*{message}"):
        read_response("t.csv")


def test_a_table_of_one_column_has_no_response():
    Path("t.csv").write_text("0j\n")
    with pytest.raises(InputError, match=r"t\.csv: expected complex samples"):
        read_response("t.csv")


def test_angles_that_look_like_radians_get_a_notice(caplog):
    np.savez("t.npz", angle=np.radians(ANGLES), response=ROWS)
    read_response("t.npz")
    assert "If they are radians" in caplog.text


SAMPLES = np.random.default_rng(0).integers(-100, 100, (50, 3))


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "f4", "f8"])
def test_waves_that_scipy_writes(dtype):
    scipy.io.wavfile.write("a.wav", 8000, (SAMPLES + 128 * (dtype == "u1")).astype(dtype))
    file = Wave(Path("a.wav"))
    assert file.timing == {"sample rate": 8000} and (file.read(0, len(file)) == SAMPLES).all()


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


@pytest.mark.parametrize("stated", [60, 0xFFFFFFFF, 0x7FFFF000])
def test_a_wave_goes_on_past_a_length_that_was_not_updated(stated, caplog):
    scipy.io.wavfile.write("a.wav", 8000, SAMPLES.astype("i2"))
    content = Path("a.wav").read_bytes()
    Path("a.wav").write_bytes(content[:40] + struct.pack("<I", stated) + content[44:])
    assert (Wave(Path("a.wav")).read(0, 99) == SAMPLES).all() and "the 50 samples" in caplog.text


@pytest.mark.parametrize("stated", [0xFFFFFFFF, 0x7FFFF000, 600])
def test_a_streamed_wave_of_over_4_gb_is_read_to_its_end(stated):
    scipy.io.wavfile.write("a.wav", 8000, SAMPLES.astype("i2"))
    with Path("a.wav").open("r+b") as file:
        file.seek(40), file.write(struct.pack("<I", stated))
        file.seek(44 + 6 * 10**9), file.write(SAMPLES.astype("<i2").tobytes())  # a sparse file
    assert (Wave(Path("a.wav")).read(10**9, 10**9 + 99) == SAMPLES).all()
    Path("a.wav").unlink()


@pytest.mark.parametrize(
    ("after", "unread"),
    [(b"LIST\5\0\0\0INFOx\0id3 \0\0\0\0", 0), (b"TAG" + bytes(125), 128), (None, 344)],
    ids=["chunks", "tag", "second file"],
)
def test_what_follows_a_finished_wave_is_no_samples(after, unread, caplog):
    scipy.io.wavfile.write("a.wav", 8000, SAMPLES.astype("i2"))
    content = Path("a.wav").read_bytes()
    Path("a.wav").write_bytes(content + (after or content))
    assert (Wave(Path("a.wav")).read(0, 99) == SAMPLES).all()
    assert f"a.wav: {unread} bytes are not read" in caplog.text if unread else not caplog.text


def test_a_band_keeps_a_tone_with_its_amplitude_and_phases_and_measures_the_spread():
    time, phases = np.arange(400_000)[:, None] / 16_000, np.array([0, 1, -2])
    tone, other = 3 * np.cos(2 * np.pi * 1002 * time + phases), 30 * np.cos(2 * np.pi * 1500 * time)
    scipy.io.wavfile.write("a.wav", 16_000, (tone + other + 5).astype("f"))
    y = np.concatenate(list((band := Band(Wave(Path("a.wav")), 1000)).blocks()))
    assert len(y) == len(band) == 780 and band.spreads(0, 1, 780) < 1e-8
    np.testing.assert_allclose(
        y * np.exp(-1j * np.angle(y[:, :1])), np.tile(3 * np.exp(1j * phases), (780, 1)), rtol=0.02
    )
    scipy.io.wavfile.write("a.wav", 16_000, np.random.default_rng(0).standard_normal((400_000, 2)))
    list((band := Band(Wave(Path("a.wav")), 1000)).blocks())
    # A Hann window's spectrum has a variance of a third of a bin squared.
    assert band.spreads(0, 1, 780) == pytest.approx(1 / 3 / 64**2, rel=0.1)
