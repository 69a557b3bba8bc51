import csv
import gc
import io
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

# Two workers fill two cores, where the libraries' waiting threads would only spin.
for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "TF_NUM_INTRAOP_THREADS"):
    os.environ.setdefault(name, "1")

# The tests expect a CPU's exact results. Those marked `gpu` give their processes the GPUs back.
VISIBLE_GPUS = os.environ.setdefault("TESTED_GPUS", os.environ.get("CUDA_VISIBLE_DEVICES", "0"))
os.environ["CUDA_VISIBLE_DEVICES"] = "-1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

SLOWEST_FILES = (
    "test_runs.py",
    "test_saved_model.py",
    "test_fit.py",
    "test_planar_verbs.py",
    "test_docs.py",
    "test_estimator.py",
    "test_planar.py",
    "test_sanitizers.py",
)


# These start other processes that train, export or serve, or else compile the kernel many times.
LEFT_OUT_WITHOUT_TENSORFLOW = (
    "export",
    "networks",
    "training",
    "test_crashes.py",
    "test_docs.py",
    "test_gpu_memory.py",
    "test_other_systems.py",
    "test_sanitizers.py",
)


class SkipsAtTensorFlow:
    """An import hook that skips the test, or the file, which imports TensorFlow."""

    def find_spec(self, name, *_):
        if name in ("tensorflow", "keras"):
            pytest.skip("needs TensorFlow", allow_module_level=True)


def pytest_addoption(parser):
    parser.addoption(
        "--without-tensorflow", action="store_true", help="skip the tests that need TensorFlow"
    )


def pytest_configure(config):
    if config.getoption("--without-tensorflow"):
        sys.meta_path.insert(0, SkipsAtTensorFlow())


def pytest_ignore_collect(collection_path, config):
    is_left_out = collection_path.name in LEFT_OUT_WITHOUT_TENSORFLOW
    return True if is_left_out and config.getoption("--without-tensorflow") else None


def pytest_collection_modifyitems(items):
    """The slowest files go first, so that both workers end at about the same time."""
    items.sort(key=lambda item: (*SLOWEST_FILES, item.path.name).index(item.path.name))


@pytest.fixture(autouse=True, scope="module")
def old_objects_are_not_collected():
    """Searching and freeing the TensorFlow graphs of earlier files would take a minute in all."""
    yield
    gc.freeze()


@pytest.fixture(autouse=True)
def notices_are_new():
    """A notice that a process gives once must not depend on the tests that ran before."""
    from keras_cadmm.inference.defaults import forget_notices

    forget_notices()


@pytest.fixture(scope="session")
def visible_gpus():
    """The first GPU, or those that CUDA_VISIBLE_DEVICES named when pytest was started."""
    return VISIBLE_GPUS


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command line in a temporary folder. `rows` is its output, read as CSV."""
    from keras_cadmm.cli import main

    monkeypatch.chdir(tmp_path)

    def call(*arguments, status=0):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert code == status, err
        rows = list(csv.DictReader(io.StringIO(out))) if "csv" in arguments else []
        rows = [{key: float(value) for key, value in row.items()} for row in rows]
        return SimpleNamespace(out=out, err=err, rows=rows)

    return call


@pytest.fixture
def quick_export(monkeypatch):
    from tests.quick_export import Counting, saved_model

    monkeypatch.setattr(saved_model, "Pipeline", Counting)


@pytest.fixture
def refused(cli):
    """Runs a command that must fail with one message and no results, and returns the message."""

    def call(*arguments):
        result = cli(*arguments, status=2)
        assert result.out == ""
        assert result.err.count("keras-cadmm: error:") == 1
        return result.err

    return call


@pytest.fixture
def points_with(cli):
    """Runs `points` on a capture's bytes and the text of its settings."""

    def call(data, text, *flags, board="awr1843boost", **options):
        Path("c.bin").write_bytes(data)
        Path("settings.cfg").write_text(text)
        flags = (*flags, "--board", board) if board else flags
        return cli("points", "c.bin", "--chirp=settings.cfg", "--format", "csv", *flags, **options)

    return call
