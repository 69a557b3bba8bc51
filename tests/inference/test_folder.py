import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from keras_cadmm import Estimator, InputError
from keras_cadmm.inference.folder import publish
from keras_cadmm.model_folder import locate
from tests.support import ROOT, SLA30, assert_close

FIXTURE = ROOT / "tests/fixtures/model-format-1"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FIXTURE, tmp_path / "model")


def test_a_folder_of_format_1_opens_whole():
    """Never remake this fixture: it stands for the folders that users have."""
    import keras_cadmm.networks  # noqa: F401
    from keras_cadmm._tensorflow import keras

    stored = np.load(FIXTURE / "answers.npz")
    for backend in ("kernel", "tensorflow"):
        assert_close(
            Estimator.load(FIXTURE, backend).spectrum(stored["y"]), stored["spectrum"], 1e-3
        )
    network = keras.saving.load_model(FIXTURE / "1/model.keras")
    assert_close(network(stored["y"]), stored["spectrum"], 1e-3)


def test_the_newest_version_is_taken_by_number(folder):
    for name in ("9", "10", ".partial-1", "checkpoints"):
        shutil.copytree(folder / "1", folder / name)
    assert locate(folder) == folder / "10"
    assert locate(folder / "9") == folder / "9"


def test_a_version_with_leading_zeros_counts_as_it_does_for_the_server(folder):
    shutil.copytree(folder / "1", folder / "99")
    shutil.copytree(folder / "1", folder / "00000123")
    assert locate(folder) == folder / "00000123"
    with pytest.raises(InputError, match="only one geometry"):
        publish(folder, SLA30, lambda path: None)
    array = Estimator.load(folder).array
    assert publish(folder, array, lambda path: (path / "file").touch()) == folder / "124"


def edit_record(version, **changes):
    path = version / "model.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda v: edit_record(v, format_version=3), "format 1 or 2, got 3.*newer"),
        (lambda v: edit_record(v, format_version=2), "no entry 'keras_sha256'"),
        (lambda v: edit_record(v, grid_size=128), "corrupt.*shapes"),
        (lambda v: edit_record(v, positions=None), "corrupt.*positions"),
        (lambda v: (v / "model.json").write_text("{"), "corrupt"),
        (lambda v: (v / "model.json").write_text("[]"), "corrupt"),
        (lambda v: (v / "model.json").write_text("{}"), "no entry 'format_version'"),
        (lambda v: (v / "weights.npz").unlink(), "weights.npz"),
        (lambda v: flip_a_byte(v / "weights.npz"), "checksum"),
        (shutil.rmtree, "numbered versions"),
    ],
)
def test_a_damaged_or_newer_folder_is_refused(folder, damage, message):
    damage(folder / "1")
    with pytest.raises(InputError, match=message):
        Estimator.load(folder)


def test_writers_at_once_get_a_version_each(tmp_path):
    together = threading.Barrier(8)

    def add(number):
        def write(path):
            (path / "content").write_text(str(number))
            together.wait()

        return publish(tmp_path, SLA30, write)

    with ThreadPoolExecutor(8) as pool:
        versions = list(pool.map(add, range(8)))
    assert sorted(path.name for path in tmp_path.iterdir()) == list("12345678")
    assert [(version / "content").read_text() for version in versions] == list("01234567")


def test_a_partial_that_another_writer_takes_for_stale_is_made_again(tmp_path, monkeypatch):
    make = Path.mkdir

    def make_and_meet_another_writer(path, *args, **keywords):
        make(path, *args, **keywords)
        if path.name.startswith(".partial-"):
            monkeypatch.undo()
            publish(tmp_path, SLA30, lambda other: (other / "content").write_text("other"))

    monkeypatch.setattr(Path, "mkdir", make_and_meet_another_writer)
    version = publish(tmp_path, SLA30, lambda path: (path / "content").write_text("own"))
    assert version.name == "2" and (version / "content").read_text() == "own"


def test_a_failed_writer_leaves_nothing(tmp_path):
    def write(path):
        (path / "half").write_text("written")
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        publish(tmp_path, SLA30, write)
    assert not list(tmp_path.iterdir())


def test_of_two_geometries_written_at_once_only_one_is_published(folder, tmp_path):
    out, array = tmp_path / "out", Estimator.load(folder).array

    def overtaken(path):
        publish(out, array, lambda other: shutil.copytree(folder / "1", other, dirs_exist_ok=True))
        (path / "content").touch()

    with pytest.raises(InputError, match=r"\(0, 1, 4, 6\).*\(0, 2, 5.*only one geometry"):
        publish(out, SLA30, overtaken)
    assert [path.name for path in out.iterdir()] == ["1"]
