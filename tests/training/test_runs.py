"""`train` in real processes: interrupted, killed, out of disk, and watched in TensorBoard."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
import urllib.parse
import urllib.request
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from keras_cadmm import Estimator
from keras_cadmm.evaluation import score_spectra
from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.labelled import read_labelled
from keras_cadmm.inference.folder import read_model
from keras_cadmm.model_folder import versions
from tests.support import COMMAND as REAL
from tests.support import ROOT, run

COMMAND = [sys.executable, "-P", ROOT / "tests/quick_export.py"]
TRAIN = ["train", "--positions", "0,1,4,6", "--layers", "2", "--steps", "650"]


def start(folder, *arguments):
    return subprocess.Popen(
        [*COMMAND, *TRAIN, *arguments],
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def stop_when(process, condition, how):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.005)
    process.send_signal(how)
    return process.communicate(timeout=300)[1]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def story(tmp_path_factory):
    """An unbroken run; then the same again, through Ctrl-C, kill -9 twice, and a full disk."""
    folder = tmp_path_factory.mktemp("runs")
    out = folder / "saved_models/cadmm-custom4"
    unbroken = run(
        sys.executable, ROOT / "scripts/train.py", *TRAIN[1:], "--logdir", "first", cwd=folder
    )
    before, seen = contents(out / "1"), {}

    def saved():
        return [path.stat().st_mtime_ns for path in out.glob("checkpoints/[!.]*.npz")]

    process = start(folder)
    seen["ctrl-c"] = stop_when(process, saved, signal.SIGINT), process.returncode, versions(out)
    earlier = saved()
    seen["kill"] = (
        stop_when(start(folder), lambda: saved() != earlier, signal.SIGKILL),
        versions(out),
    )
    stop_when(start(folder), lambda: list(out.glob(".partial*/model.keras")), signal.SIGKILL)
    seen["kill in export"] = versions(out)
    # A limit on file size makes writes fail as on a full disk. Python ignores the signal for it.
    full = run("sh", "-c", 'ulimit -f 200; exec "$@"', "sh", *REAL, *TRAIN, cwd=folder, check=False)
    seen["full"] = full.stderr, full.returncode, versions(out)
    run(*COMMAND, *TRAIN, cwd=folder)
    return SimpleNamespace(folder=folder, out=out, unbroken=unbroken, before=before, seen=seen)


def test_a_run_reports_and_is_quiet_otherwise(story):
    for part in ("plain ADMM", "tensorboard --logdir first", "docker run", "keras-cadmm estimate"):
        assert part in story.unbroken.stdout
    for line in story.unbroken.stderr.splitlines():
        assert re.match(
            r"Training on|There is an NVIDIA|\[[#.]+\] \d+/650 steps.* dB|Trained at", line
        )
    record = read_model(story.out / "1").record
    assert (record["positions"], record["training"]["seed"]) == ([0, 1, 4, 6], 0)
    assert record["scores"]["cadmm-net"]["nmse_db"][2] < 0


def test_broken_runs_publish_nothing_and_harm_nothing(story):
    message, status, published = story.seen["ctrl-c"]
    assert (status, published) == (130, [1]) and "resumes" in message and "Traceback" not in message
    message, published = story.seen["kill"]
    assert published == [1] and "Resuming at step" in message
    assert story.seen["kill in export"] == [1]
    message, status, published = story.seen["full"]
    assert (status, published) == (1, [1]) and "too large" in message and "Traceback" not in message
    assert contents(story.out / "1") == story.before


def test_a_resumed_run_ends_with_the_same_weights(story):
    assert versions(story.out) == [1, 2] and not list(story.out.glob("checkpoints/[!.]*"))
    unbroken, resumed = (read_model(story.out / version).weights.arrays() for version in "12")
    for name, values in unbroken.items():
        np.testing.assert_array_equal(resumed[name], values)


def test_tensorboard_shows_the_runs_side_by_side(story):
    command = [sys.executable, "-m", "tensorboard.main", "--logdir", story.folder]
    command += ["--host", "127.0.0.1", "--port", "0", "--load_fast", "false"]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            lines = (re.search(r"http://127.0.0.1:\d+", line) for line in server.stderr)
            address = next(filter(None, lines))[0]

            def get(path, **query):
                url = f"{address}/data/plugin/{path}?{urllib.parse.urlencode(query)}"
                return opener.open(url, timeout=60).read()

            for _ in range(300):
                tags = json.loads(get("scalars/tags"))
                if len(tags) == 6:
                    break
                time.sleep(0.2)
            time.sleep(1)
            tags = json.loads(get("scalars/tags"))
            baseline, train, validation = sorted(
                name for name in tags if name.startswith("logs/cadmm-custom4")
            )
            assert "/default,layers=2,steps=650_" in train and baseline.endswith("/plain ADMM")
            charts = sorted({tag for run_tags in tags.values() for tag in run_tags})
            loss, detection = charts[:2]
            assert (loss, detection) == ("1_scores/1_loss_db", "1_scores/2_detection_rate")
            assert len(charts) <= 16 and {loss, detection} <= set(tags[baseline])

            def curve(run, tag):
                points = json.loads(get("scalars/scalars", run=run, tag=tag))
                return {step: value for _, step, value in points}

            record = read_model(story.out).record
            history = {row["step"]: row["detection_rate"] for row in record["history"]}
            assert list(history) == [100, 200, 300, 400, 500, 600, 650]
            rates = curve(validation, detection)
            assert rates == pytest.approx({0: rates[0], **history})
            (unbroken,) = (name for name in tags if re.fullmatch("first/.*/train", name))
            assert list(curve(unbroken, loss)) == list(range(0, 650, 20))
            assert curve(train, loss) == curve(unbroken, loss)

            request = {"startIndex": 0, "sliceSize": 9, "allowedStatuses": ["STATUS_UNKNOWN"]}
            table = json.loads(get("hparams/session_groups", request=json.dumps(request)))
            assert len(table["sessionGroups"]) == 2
            for row in table["sessionGroups"]:
                assert (row["hparams"]["layers"], row["hparams"]["steps"]) == (2, 650)
                values = {each["name"]["tag"]: each["value"] for each in row["metricValues"]}
                expected = record["scores"]["cadmm-net"]["nmse_db"][3]
                assert values["5_final/nmse_db_at_25_db"] == pytest.approx(expected)

            assert b'op: "FFT"' in get("graphs/graph", run=train)
            image = json.loads(get("images/images", run=validation, tag="3_pictures/spectra"))[-1]
            query = dict(urllib.parse.parse_qsl(image["query"]))
            assert get("images/individualImage", **query).startswith(b"\x89PNG")
        finally:
            server.kill()


def test_another_geometry_gets_a_folder_of_its_own(cli, refused, quick_export):
    first = shutil.copytree(ROOT / "tests/fixtures/model-format-1", "saved_models/cadmm-custom4")
    other = ["train", "--positions", "0,2,3,7", "--layers", 1, "--steps", 1]
    error = refused(*other, "--out", first)
    assert "(0, 1, 4, 6)" in error and "(0, 2, 3, 7)" in error and "Training on" not in error
    assert "only one geometry" in refused("export", first, "--spacing", 0.4, "--out", first)
    cli(*other)
    models = [read_model(folder) for folder in sorted(Path("saved_models").iterdir())]
    assert [(model.record["positions"], model.path.name) for model in models] == [
        ([0, 1, 4, 6], "1"),
        ([0, 2, 3, 7], "1"),
    ]


@pytest.mark.slow
def test_two_runs_at_once_and_a_run_that_turns_nan(tmp_path):
    runs = [start(tmp_path, "--steps", "3", "--seed", seed) for seed in "12"]
    broken = run(*COMMAND, *TRAIN, "--learning-rate", "1e9", cwd=tmp_path, check=False)
    assert broken.returncode == 1 and "nothing was published" in broken.stderr
    assert "Traceback" not in broken.stderr
    for process in runs:
        message = process.communicate(timeout=300)[1]
        assert process.returncode == 0, message
    out = tmp_path / "saved_models/cadmm-custom4"
    seeds = [read_model(out / str(version)).record["training"]["seed"] for version in versions(out)]
    assert sorted(seeds) == [1, 2]


def test_a_run_that_turns_nan_publishes_nothing(cli):
    assert "nothing was published" in cli(*TRAIN, "--learning-rate", "1e9", status=1).err
    assert not versions(Path("saved_models/cadmm-custom4"))


def test_a_disk_that_fills_during_training_gets_one_message(tmp_path):
    limited = ["sh", "-c", 'ulimit -f 10; exec "$@"', "sh", *COMMAND, *TRAIN, "--steps", "3"]
    result = run(*limited, cwd=tmp_path, check=False)
    assert result.returncode == 1 and "too large" in result.stderr
    assert "Traceback" not in result.stderr
    assert not versions(tmp_path / "saved_models/cadmm-custom4")


def test_fine_tuning_on_labelled_snapshots_starts_from_the_model(cli, quick_export):
    cli("simulate", "--array", "ula8", "--scenes", 300, "--out", "own.npz")
    flags = ["--fine-tune", "cadmm-ula8", "--data", "own.npz", "--steps", 2, "--profile"]
    table = cli("train", *flags).out.splitlines()
    tuned, original = read_model("saved_models/cadmm-ula8"), read_model("cadmm-ula8")
    assert 0 < np.abs(tuned.weights.operators - original.weights.operators).max() < 0.05
    assert {"fine_tuned_from", "labelled_snapshots"} <= set(tuned.record["training"])

    assert table[0].split()[2:] == ["30", "held-out", "snapshots", "before", "after"]
    array, rows = original.weights.array, np.random.default_rng(0).permutation(300)[:30]
    held_out = read_labelled(DataFile(Path("own.npz")), array).scenes[rows]
    expected = [
        score_spectra(Estimator.load(model).spectrum(held_out.snapshots), held_out, array)
        for model in ("cadmm-ula8", "saved_models/cadmm-ula8")
    ]
    assert table[1].split() == [
        "detection_rate",
        *(f"{s.detection_rate.mean():.3f}" for s in expected),
    ]
    nmse_db = [tuned.record["held_out_scores"][when]["nmse_db"] for when in ("before", "after")]
    assert nmse_db == pytest.approx([10 * np.log10(s.nmse.mean()) for s in expected], abs=2e-3)

    (trace,) = Path("logs").glob("*/*/train/plugins/profile/*/*.xplane.pb")
    assert b"Profiled batch" in trace.read_bytes()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--out", os.devnull + "/model"], "can be written"),
        (["--model", "resnet"], "invalid choice: 'resnet'"),
        (["--positions", "0,1.5"], "got 1.5"),
        (["--layers", "201"], "200, got 201"),
        (["--steps", "0"], "steps: expected an integer of at least 1, got 0"),
        (["--seed", "-1"], "seed: expected an integer from 0 to 2147483647, got -1"),
        (["--most-targets", "13"], "most targets: expected an integer from 1 to 12, got 13"),
        (["--snr", "20,10"], "in rising order, from -200 to 200 dB, got 20 and 10"),
        (["--snr", "inf"], "got inf and inf"),
        (["--snr", "0,5,15"], "--snr: expected one SNR in dB, or LOW,HIGH, got 0,5,15"),
        (["--snr", "high"], "expected numbers"),
        (["--gap", "-1"], "gap: expected"),
        (["--gap", "4"], "gap: expected at most 3.75, so that 8 targets fit in a scene, got 4"),
        (["--model", "admm", "--array", "ula1024"], "would not fit in memory"),
        (["--fine-tune", "cadmm-ula8", "--layers", "3"], "model's own"),
        (["--fine-tune", "cadmm-ula8", "--array", "ula9"], "model's positions"),
    ],
)
def test_mistakes_are_reported_before_training(refused, arguments, message):
    error = refused("train", *arguments)
    assert message in error and "Training on" not in error
