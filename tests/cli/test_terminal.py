"""What a person sees on a terminal."""

import os
import subprocess
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_cadmm.cli.terminal import line_length, main_columns
from tests.support import COMMAND

termios = pytest.importorskip("termios")
POINTS = ("points", "demo.bin", "--board", "awr1843boost", "--chirp", "demo.cfg")
MAIN = ["frame", "range_m", "speed_m_per_s", "angle_deg", "elevation_deg", "snr_db", "saturated"]


@pytest.fixture(autouse=True)
def capture(cli):
    cli("simulate", "--board", "awr1843boost", "--frames", 3, "--out", "demo.bin")


def on_terminal(width, *arguments):
    """The lines on a terminal of this width, from both of the command's outputs."""
    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, width))
    environment = {name: value for name, value in os.environ.items() if name != "COLUMNS"}
    with subprocess.Popen(
        [*COMMAND, *arguments], stdout=terminal, stderr=terminal, env=environment
    ):
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # Linux ends a closed terminal with an error
            while piece := os.read(screen, 4096):
                shown += piece
    os.close(screen)
    return shown.decode().split("\r\n")[:-1]


@pytest.mark.parametrize(
    ("width", "names"), [(40, MAIN[:4]), (80, MAIN), (100, [*MAIN, "x_m", "y_m", "z_m"])]
)
def test_points_shows_the_main_columns_within_the_width(cli, width, names):
    expected = cli(*POINTS, "--format", "csv").rows
    notice, header, *rows = on_terminal(width, *POINTS)[-len(expected) - 2 :]
    assert notice.startswith(f"Showing {len(names)} of {len(expected[0])} columns")
    assert header.split() == names and {len(row) for row in rows} == {len(header)}
    assert len(header) <= width
    for row, whole in zip(rows, expected, strict=True):
        assert [*map(float, row.split())] == pytest.approx([whole[n] for n in names], abs=0.0051)


def test_pipes_files_and_wide_terminals_keep_every_column(cli, tmp_path):
    piped = cli(*POINTS).out.splitlines()
    assert piped[0].split() == list(cli(*POINTS, "--format", "csv").rows[0])
    assert on_terminal(300, *POINTS)[-len(piped) :] == piped
    assert "3/3 frames" in on_terminal(80, *POINTS, "--out", "p.txt")[-1]
    assert (tmp_path / "p.txt").read_text().splitlines() == piped


def test_the_table_of_gains_keeps_its_columns_on_a_narrow_terminal():
    lines = on_terminal(30, "calibrate", *POINTS[1:], "--self", "--out", "g.json")
    assert ["channel", "gain_db", "phase_deg"] in [line.split() for line in lines]


def test_a_binary_format_is_kept_off_the_terminal():
    assert "Give --out NAME.pcd" in on_terminal(80, *POINTS, "--format", "pcd")[-1]


@given(st.integers(5, 250))
def test_bins_stand_in_for_metres_at_any_width(width):
    names = ["frame", "range_bin", "doppler_bin", "angle_deg", "amplitude", "snr_db", "saturated"]
    layout = main_columns(names, width)
    assert line_length(layout) <= width and list(layout)[:4] == names[: min(len(layout), 4)]
    assert width < 70 or {*layout} == {*names}
