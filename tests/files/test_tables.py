"""A header's names and a channel column decide, or the file is refused."""

import tracemalloc
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_cadmm import InputError
from keras_cadmm.files import decoding
from keras_cadmm.radar import read_snapshots
from tests.support import COMMAND, run

ONE, TWO = [[1 + 2j, 3 - 4j, 5j]], [[1 + 2j, 3 - 4j, 5j], [6, 7j, -8]]
TABLES = {
    "channel,real,imag\n2,0,5\n1,3,-4\n0,1,2\n": ONE,
    "Antenna;Value\nrx10;5j\nrx2;1+2j\nrx9;3-4j\n": ONE,
    "idx,re,im\n3,0,5\n1,1,2\n2,3,-4\n": ONE,
    "Quadrature,In-phase\n2,1\n-4,3\n5,0\n": ONE,
    "time,channel,I,Q\n0.1,0,1,2\n0.2,1,3,-4\n0.3,2,0,5\n": ONE,
    "snr_db,ch0,ch1,ch2\n30,1+2j,3-4j,5j\n": ONE,
    "range_m,re0,im0,re1,im1,re2,im2,remark\n3.5,1,2,3,-4,0,5,\n": ONE,
    "ch2Q,ch2I,ch1Q,ch1I,ch0Q,ch0I\n5,0,-4,3,2,1\n": ONE,
    "2,0,1\n5j,1+2j,3-4j\n": ONE,
    '"V1","V2","V3"\n"1",1+2i,3-4i,0+5i\n': ONE,
    "ch0,ch1,ch2\n1+2j,3-4j,5j\n# paused\n\n6,7j,-8\n": TWO,
    "snapshot,channel,y\n1,1,7j\n0,0,1+2j\n1,2,-8+0j\n0,2,5j\n0,1,3-4j\n1,0,6+0j\n": TWO,
    "channel,re,im\n0,1,2\n0,6,0\n1,3,-4\n1,0,7\n2,0,5\n2,-8,0\n": TWO,
    "frame,re,im\n0,1,2\n0,3,-4\n0,0,5\n1,6,0\n1,0,7\n1,-8,0\n": TWO,
    "channel,a,b\n1,3-4j,7j\n0,1+2j,6\n2,5j,-8\n": TWO,
    "snapshot1,snapshot2\n1+2j,6+0j\n3-4j,7j\n5j,-8\n": TWO,
    "7,1+2j,3-4j,5j\n8,6,7j,-8\n9,1+2j,3-4j,5j\n": TWO + ONE,
    "mag,phase_deg\n2,90\n1,180\n3,0\n": [[2j, -1, 3]],
    "Gain (dB),Phase (rad)\n20,0\n0,3.14159265\n-20,0\n": [[10, -1, 0.1]],
    "rx,tx,y\n0,1,3j\n1,0,2j\n0,0,1j\n1,1,4j\n": [[1j, 2j, 3j, 4j]],
    "rx0_tx0,rx0_tx1,rx1_tx0,rx1_tx1\n1j,3j,2j,4j\n": [[1j, 2j, 3j, 4j]],
}


@pytest.mark.parametrize("text", TABLES)
def test_names_decide(text, tmp_path):
    (path := tmp_path / "y.csv").write_text(text)
    np.testing.assert_allclose(read_snapshots(path, len(TABLES[text][0])), TABLES[text], atol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ch0,ch1\n1j,2j\n3j,4j\n5j,6j\n", "3 channels on axis 1"),
        ("ch0,ch1,ch2,ch3,ch4,ch5\n1,2,3,4,5,7\n", "real-only"),
        ("ch0,ch1,ch2,ch3\n1j,2j,3j,N/A\n", "line 2, column 4"),
        ("ch0,ch1,ch1\n1j,2j,3j\n", "name must appear once"),
        ("re0,im0,re1,im1,re2\n1,2,3,4,5\n", "real and imaginary columns"),
        ("mag0,mag1,mag2\n1,2,4\n", "both parts"),
        ("snapshot,channel,y\n0,0,1j\n0,1,1j\n0,2,1j\n1,0,1j\n1,1,1j\n1,1,1j\n", "repeated"),
        ("1.5,oops\n1,2\n3,4\n5,6\n", "line 1, column 2"),
        ("#N/A,#N/A,#N/A\n1j,2j,3j\n", "line 1, column 1"),
        ("1+2x,3-4x,5x\n1j,2j,3j\n", "line 1, column 1"),
        ("1+2j 3-4j 5j\n1j,2j,3j\n1j,2j,3j\n", "line 1: expected 3"),
        ("4j,5j\n1j,2j,3j\n1j,2j,3j\n", "line 1: expected 3"),
        ("1,2\n" * 300 + "1,2j\n", "real numbers in all rows"),
        ("1j,2j,3j\n" * 50_000 + "1j,2j,3j,4j\n", "line 50001: expected 3"),
        ("# Created by Octave 7.3.0\n# name: y\n (1,2) (3,4) (5,6)\n", "-v7"),
    ],
    ids=lambda value: value[:24],
)
def test_nothing_is_dropped_or_transposed_silently(text, message, tmp_path):
    (path := tmp_path / "y.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_snapshots(path, 3)


def test_what_is_left_out_or_transposed_is_said(tmp_path, caplog):
    (path := tmp_path / "y.csv").write_text("snr_db,ch0,ch1,ch2\n30,1+2j,3-4j,5j\n")
    read_snapshots(path, 3)
    path.write_text("1+2j,6\n3-4j,7j\n5j,-8\n")
    assert read_snapshots(path, 3).tolist() == TWO
    assert "columns snr_db" in caplog.text and "2 columns as one snapshot" in caplog.text


@pytest.mark.parametrize("cell", ["%d,%d", "%d%+di"])
def test_a_long_table_is_read_whole_in_little_memory(cell, tmp_path):
    values = np.random.default_rng(0).integers(-999, 999, (50_000, 16))
    np.savetxt(path := tmp_path / "y.csv", values, ",".join([cell] * 8))
    tracemalloc.start()
    y = read_snapshots(path, 8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(y.view("f"), values)
    assert peak < 4 * path.stat().st_size


@pytest.mark.parametrize("name", ["-", "/dev/stdin"])
def test_a_pipe_is_read_whole(name):
    text = "1,1j,-1,-1j,1,1j,-1,-1j\n" * 500
    out = run(*COMMAND, "estimate", name, "--array", "ula8", "--format", "csv", input=text).stdout
    assert [line.split(",")[:2] for line in out.split()[1:]] == [
        [str(n), "30.0000"] for n in range(500)
    ]


BIG = [[1943.5 - 2j, 3 - 12345.25j, 5j], [6, 1234567j, -8]]
NAMES = "name,re0,im0,re1,im1,re2,im2\n"
ROWS = "a,1943.5,-2,3,-12345.25,0,5\nb,6,0,0,1234567,-8,0\n"
SHEETS = {
    NAMES + ",V,V,[mV],(V),-,a.u.\n" + ROWS: "line 2 as the units of the columns",
    NAMES + ROWS + "Total,1949.5,-2,3,1222221.75,-8,5\n": "line 4, 'Total'",
    NAMES + ROWS + '\n"Mean:",1,1,1,1,1,1\nMAX,,,,,,\n\n': "line 6, 'MAX'",
    NAMES + ROWS.replace("a,", '"one, ""two""\nthree",'): "line 2 goes on",
    NAMES + 'a,"1,943.5",-2,3,"-12,345.25",0,5\nb,6,0,0,"1,234,567",-8,0\n': "1,943.5 as 1943.5",
    "1.943,5;-2;3;-12.345,25;0;5\n6;0;0;1.234.567;-8;0\n": "1.943,5 as 1943,5",
    "1 943,5;-2;3;-12\u202f345,25;0;5\n6;0;0;1'234'567;-8;0\n": "have thousands separators",
    "1,943.5-2j\t3-12,345.25j\t5j\n6\t1,234,567j\t-8\n": "have thousands separators",
}


@pytest.mark.parametrize("text", SHEETS)
def test_what_spreadsheets_add_gives_the_clean_result_with_one_notice(text, tmp_path, caplog):
    caplog.set_level("INFO")
    (path := tmp_path / "y.csv").write_text(text, "utf-8")
    assert read_snapshots(path, 3).tolist() == BIG and caplog.text.count(SHEETS[text]) == 1


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("mag,phase\ndB,deg\n20,90\n0,180\n-20,0\n", [[10j, -1, 0.1]]),
        ("re;im\n1,234;2,500\n3,000;4,125\n5,750;6,000\n", [[1.234 + 2.5j, 3 + 4.125j, 5.75 + 6j]]),
        ("re;im\n1,234;0.5\n3;4\n5;6\n", [[1234 + 0.5j, 3 + 4j, 5 + 6j]]),
        ("kind,ch0,ch1,ch2\nmean,1+2j,3-4j,5j\nmean,6,7j,-8\n", TWO),
        ('ch0,ch1,ch2,remark\n1+2j,3-4j,5j,a 5" dish\n6,7j,-8,max\n', TWO),
    ],
)
def test_what_only_looks_like_that_is_data(text, expected, tmp_path):
    (path := tmp_path / "y.csv").write_text(text)
    np.testing.assert_allclose(read_snapshots(path, 3), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('re,im\n"1,944",2\n3,4\n5,6\n', "line 2: 1,944 may have a thousands separator"),
        ("re;im\n1.944;2\n846;4\n5;6\n", "line 2: 1.944 may have a thousands separator"),
        ("re;im\n" + "846;2\n" * 300 + "1,944;2\n", "line 302: 1,944 may have a thousands"),
        (NAMES + "a,1,943.5,-2,3,-12,345.25,0,5\n", "line 2: .* commas thousands separators"),
        (NAMES + '"a\nb",1,2,3,4,5,6\nc,1,2,3,4,5,oops\n', "line 4, column 7"),
    ],
    ids=lambda value: value[:24],
)
def test_a_doubtful_number_is_refused_with_its_cause(text, message, tmp_path):
    (path := tmp_path / "y.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_snapshots(path, 3)


@given(st.lists(st.integers(0, 3), min_size=1, max_size=60), st.integers(1, 300), st.booleans())
def test_line_breaks_and_totals_are_found_wherever_a_piece_ends(
    tmp_path_factory, breaks, size, total
):
    remarks = ["\n".join("x" * (count + 1)) for count in breaks]
    rows = [f'"{remark}",{row},1,2,3,4,5\n' for row, remark in enumerate(remarks)]
    path = tmp_path_factory.mktemp("sheet") / "y.csv"
    path.write_text(NAMES + "".join(rows) + "Total,9,9,9,9,9,9\n" * total)
    with mock.patch.object(decoding, "_CHARACTERS_A_READ", size):
        assert read_snapshots(path, 3).tolist() == [
            [n + 1j, 2 + 3j, 4 + 5j] for n in range(len(rows))
        ]
