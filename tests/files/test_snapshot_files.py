import io
import pickle
import struct
import subprocess
import sys
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from keras_cadmm import InputError
from keras_cadmm.radar import open_frames, read_snapshots
from tests.fuzzing import npy
from tests.support import ROOT

Y = np.random.default_rng(0).integers(-100, 100, (3, 8, 2)) @ np.array([1, 1j])
PAIRS = np.stack([Y.real, Y.imag], -1)


def hdf5(path, matlab=False, **variables):
    with h5py.File(path, "w", userblock_size=512 if matlab else 0) as file:
        for name, value in variables.items():
            file.create_dataset(name, data=value.T if matlab else value, compression="gzip")
    if matlab:
        with path.open("r+b") as stream:
            stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def cell(*members):
    array = np.empty((1, len(members)), object)
    array[0, :] = list(members)
    return array


def odd_hdf5(path):
    with h5py.File(path, "w", userblock_size=2048) as file:
        file["y"], file["elsewhere"], file["loop"] = Y, h5py.ExternalLink("no.h5", "y"), file["/"]
        file.create_dataset("unwritten", (10**9, 8), complex)


def cell_in_hdf5(path):
    hdf5(path, True, **{f"#refs#/{name}": row[None] for name, row in zip("cab", Y, strict=True)})
    with h5py.File(path, "r+") as file:
        links = [[file["#refs#"][name].ref] for name in "cab"]
        file.create_dataset("y", data=links, dtype=h5py.ref_dtype).attrs["MATLAB_class"] = (
            np.bytes_("cell")
        )


BINARY = {
    "notes.npz": lambda p: np.savez(p, y=Y, notes=np.array([Trap()])),
    "odd.h5": odd_hdf5,
    "v73-cell.mat": cell_in_hdf5,
    "cell.mat": lambda p: scipy.io.savemat(p, {"c": cell("run", Y, np.ones(3))}),
    "cells.mat": lambda p: scipy.io.savemat(p, {"c": cell(*Y)}, do_compression=True),
    "structs.mat": lambda p: scipy.io.savemat(
        p, {"s": np.array([(row, "a") for row in Y], [("iq", object), ("note", object)])}
    ),
    "sparse.mat": lambda p: scipy.io.savemat(p, {"s": {"a": scipy.sparse.eye(3), "y": Y}}),
    "v4.mat": lambda p: scipy.io.savemat(p, {"title": "run", "y": Y}, format="4"),
    "stream.cf32": lambda p: Y.astype("<c8").tofile(p),
    "stream.cs16": lambda p: PAIRS.astype("<i2").tofile(p),
    "a.npy": lambda p: np.save(p, Y),
    "big-endian.npy": lambda p: np.save(p, Y.astype(">c8")),
    "transposed.npy": lambda p: np.save(p, Y.T),
    "int8.npy": lambda p: np.save(p, PAIRS.astype("i1")),
    "big-int16.npy": lambda p: np.save(p, PAIRS.astype(">i2")),
    "unsigned.npy": lambda p: np.save(p, PAIRS.astype("i2").view("u2")),
    "half.npy": lambda p: np.save(p, PAIRS.astype("f2")),
    "columns.npy": lambda p: np.save(p, PAIRS.reshape(3, 16)),
    "record.npy": lambda p: np.save(p, np.rec.fromarrays([Y.real, Y.imag], names="re,im")),
    "extras.npz": lambda p: np.savez_compressed(p, y=Y, gain=np.ones(5, complex), fs=1e6, note="x"),
    "numbered.npz": lambda p: np.savez(p, y=Y[:, ::-1], channels=np.arange(16, 0, -2)),
    "hops.npz": lambda p: np.savez(p, y=Y, channel=[39, 37, 38], ch1=np.arange(8)[::-1]),
    "two.npz": lambda p: np.savez(p, rx_Q=Y.imag, rx_I=Y.real),
    "v5.mat": lambda p: scipy.io.savemat(p, {"y": Y.T, "title": "run 1"}, do_compression=True),
    "struct.mat": lambda p: scipy.io.savemat(p, {"s": {"real": Y.real, "imag": Y.imag}}),
    "v73.mat": lambda p: hdf5(p, True, y=np.rec.fromarrays([Y.real, Y.imag], names="real,imag")),
    "v73-pairs.mat": lambda p: hdf5(p, True, y=PAIRS),
    "nested.h5": lambda p: hdf5(p, **{"run/y": Y, "time": np.arange(3.0)}),
}


@pytest.mark.parametrize("name", BINARY)
def test_binary_forms(name, tmp_path):
    BINARY[name](tmp_path / name)
    np.testing.assert_array_equal(read_snapshots(tmp_path / name, 8), Y)


@given(
    cell=st.sampled_from(["{0}{1:+}i", "{0}{1:+}j", "({0}{1:+}j)", '"{0}{1:+}i"', "{0}{d}{1}"]),
    delimiter=st.sampled_from([",", ";", "\t", " "]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Messung Nr. 5 (25 \N{DEGREE SIGN}C)\n", "# 77 GHz\n"]),
    header=st.booleans(),
    decimal_comma=st.booleans(),
)
def test_text_forms(
    tmp_path_factory, cell, delimiter, encoding, newline, title, header, decimal_comma
):
    rows = [delimiter.join(cell.format(z.real, z.imag, d=delimiter) for z in row) for row in Y / 4]
    if decimal_comma and delimiter in ";\t":
        rows = [row.replace(".", ",") for row in rows]
    label = "re{0}{d}im{0}" if "{d}" in cell else "ch{0}"
    labels = [delimiter.join(label.format(m, d=delimiter) for m in range(8))] * header
    path = tmp_path_factory.mktemp("text") / "y.csv"
    path.write_bytes((title + newline.join([*labels, *rows, ""])).encode(encoding))
    np.testing.assert_array_equal(read_snapshots(path, 8), Y / 4)


@pytest.mark.parametrize(
    "text",
    [
        ",0,1,2\n0,(1+2j),(3-4j),5j\n",
        "re0,re1,re2,im0,im1,im2\n1,3,0,2,-4,5\n",
        "time,Q0,I0,Q1,I1,Q2,I2\n12:00,2,1,-4,3,5,0\n",
        "ch2,ch0,ch1,remark\n5j,1+2j,3-4j,checked\n",
        "a_re,b_re,c_re,c_im,a_im,b_im\n1,3,0,5,2,-4\n",
        "Q0,I0,Q1,I1,Q2,I2\nfirst run\n2,1,-4,3,5,0\n",
        "ch2,ch0,ch1,\n5j,1+2j,3-4j,0\n",
        "real;imag\n1;2\n3;-4\n0;5\n",
        "1.0e+00 + 2.0e+00i   3 - 4i   0 + 5i\n",
    ],
)
def test_other_tables(text, tmp_path):
    (tmp_path / "y.txt").write_text(text)
    assert read_snapshots(tmp_path / "y.txt", 3).tolist() == [[1 + 2j, 3 - 4j, 5j]]


def lying_npy():
    stream = io.BytesIO()
    header = {"descr": "<c16", "fortran_order": False, "shape": (10**12, 8)}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue() + bytes(64)


def lying_npz(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("y.npy", lying_npy())


def lying_mat(path, offset=132, value=2**32 - 8):
    scipy.io.savemat(path, {"y": Y})
    content = path.read_bytes()
    path.write_bytes(content[:offset] + struct.pack("<I", value) + content[offset + 4 :])


def lying_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("y", (10**11, 8), complex, chunks=(10, 8))


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a file was unpickled",)


BAD = {
    "missing.npy": (lambda p: None, "No such file"),
    "empty.csv": (lambda p: p.touch(), "empty"),
    "lying.npy": (lambda p: p.write_bytes(lying_npy()), "truncated"),
    "lying.npz": (lying_npz, "truncated"),
    "lying.mat": (lying_mat, "truncated"),
    "lying.h5": (lying_hdf5, "truncated"),
    "objects.npy": (lambda p: np.save(p, np.array([Trap()])), "pickled"),
    "objects.npz": (lambda p: np.savez(p, y=np.array([Trap()])), "pickled"),
    "pickle.npy": (lambda p: p.write_bytes(pickle.dumps(Trap())), "does not start like a .npy"),
    "real.npy": (lambda p: np.save(p, Y.real), "real-only"),
    "real.csv": (lambda p: np.savetxt(p, Y.real, delimiter=","), "real-only"),
    "covariance.npy": (lambda p: np.save(p, Y.T @ Y.conj()), "covariance"),
    "narrow.npy": (lambda p: np.save(p, Y[:, :7]), r"8 channels.*\(3, 7\)"),
    "none.npy": (lambda p: np.save(p, Y[:0]), "holds no snapshots"),
    "square.npy": (lambda p: np.save(p, np.resize(Y, (8, 8))), "0 and 1.*channel_axis"),
    "choice.npz": (lambda p: np.savez(p, a=Y, b=Y), r"a \(3, 8\), b \(3, 8\).*variable="),
    "ragged.csv": (lambda p: p.write_text("1j,2j,3j\n1j,2j,3j\n1j,2j\n"), "line 3: expected 3"),
    "typo.csv": (lambda p: p.write_text("1j,2x,3j\n1j,2j,3j\n"), "line 1, column 2.*'2x'"),
    "error.csv": (lambda p: p.write_text("1j,2j,3j\n#DIV/0!,2j,3j\n"), "line 2, column 1"),
    "brackets.csv": (lambda p: p.write_text("1,(2.5),3,4\n"), "line 1, column 2"),
    "bad-type.mat": (lambda p: lying_mat(p, 176, 99), "unknown type 99"),
    "polar.csv": (lambda p: p.write_text("mag,phase\n1,90\n"), "magnitude and phase"),
    "cut.cf32": (lambda p: Y.ravel()[:7].astype("<c8").tofile(p), "whole snapshots of 8"),
    "volts.csv": (lambda p: p.write_text("ch0,ch1\nV,mV\n1j,2j\n"), "one unit, got mV and V"),
    "mrad.csv": (lambda p: p.write_text("mag,Phase (mrad)\n1,90\n"), "deg or rad"),
    "zeros.csv": (lambda p: p.write_text(40 * "1j,2j,3j\n" + 9 * "\0"), "line 41: expected text"),
    "unlike.npy": (lambda p: p.write_bytes(npy(np.ones((3, 16)), np.ones((3, 2)))), "its first"),
    "octave.mat": (lambda p: p.write_text("# Created by Octave 7.3.0\n"), "-v7"),
    "words.csv": (lambda p: p.write_text("hello\n"), "rows of numbers"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_files_are_refused(name, tmp_path):
    write, message = BAD[name]
    write(tmp_path / name)
    with pytest.raises(InputError, match=message):
        read_snapshots(tmp_path / name, 8)


@pytest.mark.parametrize(
    "name", ["a.npy", "extras.npz", "v5.mat", "struct.mat", "v73.mat", "v4.mat"]
)
def test_every_truncation_is_refused_or_loses_nothing(name, tmp_path):
    BINARY[name](tmp_path / name)
    content = (tmp_path / name).read_bytes()
    for length in range(0, len(content), len(content) // 60):
        (tmp_path / name).write_bytes(content[:length])
        try:
            np.testing.assert_array_equal(read_snapshots(tmp_path / name, 8), Y)
        except InputError as error:
            assert name in str(error)


def test_options_settle_a_choice(tmp_path):
    square = np.resize(Y, (8, 8))
    np.savez(tmp_path / "y.npz", a=Y, b=square, first=Y.real, second=Y.imag)
    found = read_snapshots(tmp_path / "y.npz", 8, variable="b", channel_axis=0)
    np.testing.assert_array_equal(found, square.T)
    np.testing.assert_array_equal(read_snapshots(tmp_path / "y.npz", variable="first,second"), Y)
    with pytest.raises(InputError, match="named 'c', got a"):
        read_snapshots(tmp_path / "y.npz", variable="c")


def test_a_member_can_be_named(tmp_path):
    BINARY["structs.mat"](path := tmp_path / "y.mat")
    np.testing.assert_array_equal(read_snapshots(path, 8, variable="s(2).iq"), Y[1:2])


@pytest.mark.parametrize("variable", ["y", "s", "c", "after"])
def test_a_file_that_octave_wrote(variable):
    found = read_snapshots(ROOT / "tests/fixtures/octave-v7.mat", 3, variable=variable)
    assert found.tolist() == [[1 + 2j, 3 - 4j, 5j]]


@pytest.mark.parametrize("name", ["y.npz", "y.mat", "y.h5"])
def test_a_large_neighbour_is_not_read(name, tmp_path):
    path, large = tmp_path / name, np.zeros((2000, 1001))
    {
        "y.npz": lambda: np.savez_compressed(path, large=large, y=Y),
        "y.mat": lambda: scipy.io.savemat(
            path, {"a": large, "s": {"b": large, "y": Y}}, True, do_compression=True
        ),
        "y.h5": lambda: hdf5(path, large=large, y=Y),
    }[name]()
    tracemalloc.start()
    np.testing.assert_array_equal(read_snapshots(path, 8), Y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < large.nbytes / 3


def test_running_out_of_memory_is_not_called_a_corrupt_file(cli, monkeypatch):
    def fail(*_):
        raise MemoryError

    np.savez("y.npz", y=Y)
    monkeypatch.setattr(np.lib.format, "read_array", fail)
    assert "out of memory" in cli("estimate", "y.npz", status=1).err


def test_arrays_that_were_appended_to_one_file_are_all_read(tmp_path, caplog):
    with (tmp_path / "y.npy").open("wb") as file:
        for part in (Y, Y[:1], Y[::-1]):
            np.save(file, part)
    np.testing.assert_array_equal(read_snapshots(tmp_path / "y.npy", 8), [*Y, Y[0], *Y[::-1]])
    assert not caplog.text


@pytest.mark.parametrize(
    "name", ["a.npy", "extras.npz", "nested.h5", "v73.mat", "v5.mat", "v4.mat", "stream.cs16"]
)
def test_bytes_after_the_end_get_a_notice(name, tmp_path, caplog):
    BINARY[name](tmp_path / name)
    with (tmp_path / name).open("ab") as file:
        file.write(b"end")
    np.testing.assert_array_equal(read_snapshots(tmp_path / name, 8), Y)
    assert f"{name}: 3 bytes are not read" in caplog.text


def test_what_a_second_save_hides_gets_a_notice(tmp_path, caplog):
    for name, save in (("y.npz", np.savez), ("y.mat", lambda f, **v: scipy.io.savemat(f, v))):
        with (tmp_path / name).open("wb") as file:
            save(file, y=2 * Y), save(file, y=Y)
        np.testing.assert_array_equal(read_snapshots(tmp_path / name, 8), Y)
    assert "come before its last archive" in caplog.text and "holds y 2 times" in caplog.text


def test_a_stream_that_was_cut_keeps_its_whole_snapshots(tmp_path, caplog):
    Y.ravel()[:-1].astype("<c8").tofile(tmp_path / "y.cf32")
    np.testing.assert_array_equal(read_snapshots(tmp_path / "y.cf32", 8), Y[:2])
    assert "the last 7 samples are not read" in caplog.text
    with pytest.raises(InputError, match="whole snapshots of 8 channels, got 23 samples"):
        read_snapshots(tmp_path / "y.cf32", 8, channel_axis=0)  # no channel's start is known


def test_the_labels_of_hdf5s_axes_count(tmp_path):
    square = np.resize(Y, (8, 8))
    with h5py.File(tmp_path / "y.h5", "w") as file:
        file["y"] = square.T
        file["y"].dims[0].label, file["y"].dims[1].label = "channel", "time"
    np.testing.assert_array_equal(read_snapshots(tmp_path / "y.h5", 8), square)


def test_a_cubes_labelled_axes_count(tmp_path):
    cube = np.resize(Y, (6, 4, 16))
    with h5py.File(tmp_path / "y.h5", "w") as file:
        file["y"] = cube.transpose(2, 0, 1)
        for axis, label in zip(file["y"].dims, ("samples", "chirps", "rx"), strict=True):
            axis.label = label
    np.testing.assert_array_equal(open_frames(tmp_path / "y.h5")[0], cube)


def test_the_parts_of_a_complex_variable_can_still_be_named(tmp_path):
    hdf5(
        tmp_path / "y.mat", True, **{"s/y": np.rec.fromarrays([Y.real, Y.imag], names="real,imag")}
    )
    for variable in ("s/y.real,s/y.imag", "s/y", "s.y", "s"):
        np.testing.assert_array_equal(read_snapshots(tmp_path / "y.mat", 8, variable=variable), Y)


WRITER = """
import sys, h5py, numpy
file = h5py.File(sys.argv[1], "w", libver=sys.argv[2])
file["y"] = numpy.full((3, 8), 2j)
if sys.argv[3] == "swmr":
    file.swmr_mode = True
if sys.argv[3] != "unflushed":
    file.flush()
print(flush=True), sys.stdin.read()
"""


@pytest.mark.parametrize(
    "state", ["earliest flushed", "latest flushed", "latest swmr", "earliest unflushed"]
)
def test_an_hdf5_file_that_another_program_has_open(state, tmp_path):
    command = [sys.executable, "-c", WRITER, tmp_path / "y.h5", *state.split()]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        if "unflushed" in state:
            with pytest.raises(InputError, match=r"y\.h5 is open in another program"):
                read_snapshots(tmp_path / "y.h5", 8)
        else:
            assert read_snapshots(tmp_path / "y.h5", 8).tolist() == [[2j] * 8] * 3


def test_an_hdf5_file_that_this_program_has_open(tmp_path):
    with h5py.File(tmp_path / "y.h5", "w") as file:
        file["y"] = Y
        file.flush()
        np.testing.assert_array_equal(read_snapshots(tmp_path / "y.h5", 8), Y)
