import argparse
import importlib
import shlex

import numpy as np
import pytest

from keras_cadmm import Estimator, LinearArray
from keras_cadmm.cli import VERBS, parse
from keras_cadmm.model_folder import shipped_names
from tests.support import plane_waves


@pytest.mark.parametrize("verb", VERBS)
def test_the_help_describes_everything_and_ends_with_an_example(verb, capsys):
    parser = argparse.ArgumentParser()
    importlib.import_module(f"keras_cadmm.cli.{verb}").add_arguments(parser)
    assert [a.dest for a in parser._actions if not a.help or a.help.startswith("(")] == []
    with pytest.raises(SystemExit):
        parse([verb, "--help"])
    text = " ".join(lines := capsys.readouterr().out.splitlines())
    assert "radmm-mimo16" not in text
    assert ("info --models" in text) == ("MODEL" in text or "--model " in text)
    assert ("iwr6843isk" in text) == ("--board" in text)
    assert ("leaves out its end" in " ".join(text.split())) == ("--channels" in text)
    program, *example = shlex.split(lines[-1])
    assert (program, example[0]) == ("keras-cadmm", verb) and callable(parse(example).run)


def test_the_usual_flags_come_first_and_no_flag_twice(capsys):
    with pytest.raises(SystemExit):
        parse(["points", "--help"])
    lines = capsys.readouterr().out.splitlines()
    flags = [line.split()[0] for line in lines if line.startswith("  --")]
    assert flags[:3] == ["--board", "--chirp", "--out"] and len(flags) == len(set(flags)) > 40


def test_info_lists_the_shipped_models(cli, refused):
    rows = {line.split()[0]: line.split()[1:] for line in cli("info", "--models").out.splitlines()}
    assert list(rows)[1:] == shipped_names() and rows["cadmm-sla30"] == ["30", "30", "256"]
    assert rows["image-xwr1843-coarse"] == ["12", "14", "32", "x", "4"]
    assert "takes no file" in refused("info", "--models", "c.bin")
    assert "--board" in refused("info", "--models", "--board", "cascade")


def test_routine_notices_need_verbose(cli):
    np.save("y.npy", plane_waves(LinearArray(range(8)), [[20]], [[1]]))
    verbose = cli("estimate", "y.npy", "--array", "ula8", "--verbose")
    plain = cli("estimate", "y.npy", "--array", "ula8")
    assert "Using the shipped model cadmm-ula8" in verbose.err
    assert plain.err == "" and plain.out == verbose.out


def test_names_are_read_in_any_letter_case(cli):
    np.save("y.npy", plane_waves(LinearArray(range(8)), [[20]], [[1]]))
    for flags in (["--model", "NOMP"], ["--model", "CADMM-ULA8", "--backend", "Kernel"]):
        out = cli("Estimate", "y.npy", "--array", "ULA8", "--format", "CSV", *flags).out
        assert out.splitlines()[1].startswith("0,20.0000,")
    cli("simulate", "--board", "AWR1843Boost", "--out", "c.bin", "--frames", 1)


def test_estimate_writes_the_spectra(cli, refused, tmp_path):
    angles = np.linspace(-50, 50, 300)
    np.save("y.npy", y := plane_waves(LinearArray(range(8)), angles[:, None], np.ones((300, 1))))
    for name in ("s.npy", "s.npz"):
        cli("estimate", "y.npy", "--array", "ula8", "--spectrum", name)
    stored = np.load("s.npz")
    np.testing.assert_array_equal(stored["spectrum"], np.load("s.npy"))
    np.testing.assert_allclose(
        stored["spectrum"], Estimator.load("cadmm-ula8").spectrum(y), atol=1e-4
    )
    assert stored["angle_deg"][np.abs(stored["spectrum"]).argmax(1)] == pytest.approx(angles, abs=2)
    assert ".npy or .npz" in refused("estimate", "y.npy", "--spectrum", "s.txt")
    assert "another file" in refused("estimate", "y.npy", "--spectrum", "y.npy")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["s.npy", "s.npz", "y.npy"]


def test_rows_go_to_a_file_whole_or_not_at_all(cli, refused, tmp_path):
    np.savetxt("y.csv", plane_waves(LinearArray(range(8)), [[20]], [[1]]), delimiter=",")
    assert cli("estimate", "y.csv", "--out", "found.CSV").out == ""
    written = (tmp_path / "found.CSV").read_bytes()
    assert written == cli("estimate", "y.csv", "--format", "csv").out.encode()
    assert "another file" in refused("estimate", "y.csv", "--out", "y.csv")
    assert "its ending" in refused("estimate", "y.csv", "--out", "found.ply")
    refused("estimate", "y.csv", "--out", "found.CSV", "--array", "ula5")
    assert (tmp_path / "found.CSV").read_bytes() == written and len([*tmp_path.iterdir()]) == 2
