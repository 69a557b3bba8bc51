"""Nothing is lost in a crash, and Ctrl-C prints no traceback.

Each verb is killed at seeded moments. Half of them lie anywhere in a run, and half just after the
verb has begun to write, where a kill could do the most harm.
"""

import os
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from keras_cadmm.inference.folder import read_model
from keras_cadmm.model_folder import versions
from keras_cadmm.radar import read_calibration
from tests.support import COMMAND, ROOT, run

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX signals")

KILLS_A_VERB = 20
BOARD = ("--board", "awr1843boost", "--chirp", "../../demo.cfg")
TRAIN = ("train", "--positions", "0,1,4,6", "--layers", 2, "--steps", 3000, "--out", "model")
# The last word of each command stands for a choice that makes an earlier run's outputs differ.
WRITERS = {
    "points": [
        ("--out", "p.csv", "--plot", "p.png", "--frames"),
        ("--out", "p.ply", "--frames"),
        ("--out", "p.pcd", "--frames"),
        ("--out", "p.mcap", "--frames"),
    ],
    "image": [
        ("--max-range-m", 6, "--out", "i.npz", "--plot", "i.png", "--frames"),
        ("--max-range-m", 6, "--out", "i.h5", "--frames"),
    ],
    "calibrate": [("--self", "--out", "g.json", "--frames")],
}


def start(folder, *arguments):
    (temporary := folder.with_name("temporary")).mkdir(exist_ok=True)
    return subprocess.Popen(
        [str(word) for word in (*COMMAND, *arguments)],
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"TMPDIR": str(temporary)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def unfinished(folder):
    """`os.walk` passes over a folder that is renamed while it looks."""
    entries = (Path(top, name) for top, subs, files in os.walk(folder) for name in subs + files)
    return {path for path in entries if path.name.startswith(".partial-")}


def finished(folder):
    """The bytes of each file that has a final name. TensorBoard's logs grow in place."""
    paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {
        path: (folder / path).read_bytes()
        for path in paths
        if path.parts[0] != "logs" and not any(part.startswith(".") for part in path.parts)
    }


class Killer:
    """Runs one command again and again, and ends it at a random moment."""

    def __init__(self, folder, arguments, seed):
        self.folder, self.arguments, self.rng = folder, arguments, np.random.default_rng(seed)
        self.tally = Counter()

    def rehearse(self, folder):
        """An unbroken run in another folder, which shows how long the run and its writes take."""
        began, seen = time.monotonic(), {}
        with start(folder, *self.arguments) as process:
            while process.poll() is None:
                now = time.monotonic()
                for path in unfinished(folder):
                    seen.setdefault(path, [now, now])[1] = now
                time.sleep(0.001)
            assert process.returncode == 0, process.stderr.read()
        self.run_s = time.monotonic() - began
        self.write_s = max((last - first for first, last in seen.values()), default=0)

    def kill(self, span_s=None):
        """Whether the signal came in time. Otherwise the run has ended by itself, and well."""
        kills = self.tally["kills"]
        how, left = (signal.SIGKILL, signal.SIGTERM)[kills % 2], unfinished(self.folder)
        with start(self.folder, *self.arguments) as process:
            if kills % 4 < 2:
                delay_s = self.rng.uniform(0, span_s or self.run_s)
            else:
                while process.poll() is None and not self._is_writing(left):
                    pass
                delay_s = self.rng.uniform(0, 1.1 * self.write_s) * self.rng.integers(2)
            try:
                process.wait(delay_s)
            except subprocess.TimeoutExpired:
                self.tally["while writing"] += bool(unfinished(self.folder) - left)
                process.send_signal(how)
            message = process.communicate(timeout=120)[1]
        assert process.returncode in (0, -how) and "Traceback" not in message, message
        if how == signal.SIGTERM:
            assert unfinished(self.folder) <= left
        self.tally["kills"] += bool(process.returncode)
        self.tally["resumed"] += "Resuming" in message
        return bool(process.returncode)

    def _is_writing(self, left):
        return bool(unfinished(self.folder) - left)


def folders(parent):
    made = [parent / name for name in ("killed", "unbroken")]
    for folder in made:
        folder.mkdir(parents=True)
    return made


def answers(version):
    """What a version's SavedModel, its frozen weights and its Keras file make of one snapshot."""
    from keras_cadmm import Estimator
    from keras_cadmm._tensorflow import tf

    y = np.exp(0.7j * np.array(read_model(version).model.array.positions))[None]
    iq = tf.constant(np.stack([y.real, y.imag], -1), tf.float32)
    served = tf.saved_model.load(str(version)).signatures["spectrum"](iq=iq)["spectrum"]
    own = (Estimator.load(path).spectrum(y) for path in (version, version / "model.keras"))
    return [served.numpy() @ [1, 1j], *own]


def assert_same_model(version, reference):
    assert finished(version).keys() == finished(reference).keys()
    weights, expected = (read_model(path).weights.arrays() for path in (version, reference))
    for name, values in expected.items():
        np.testing.assert_array_equal(weights[name], values)
    np.testing.assert_array_equal(answers(version), answers(reference))


@pytest.mark.slow
@pytest.mark.parametrize("verb", WRITERS)
def test_a_killed_verb_leaves_the_earlier_file_or_the_whole_new_one(verb, tmp_path):
    run(*COMMAND, "simulate", *BOARD[:2], "--frames", 200, "--out", tmp_path / "demo.bin")
    tally = Counter()
    for seed, flags in enumerate(WRITERS[verb]):
        command = (verb, "../../demo.bin", *BOARD, *flags)
        folder, unbroken = folders(tmp_path / str(seed))
        run(*COMMAND, *command, "3:9", cwd=folder)
        killer = Killer(folder, (*command, "0:"), seed)
        killer.rehearse(unbroken)
        earlier, new = finished(folder), finished(unbroken)
        assert earlier and all(earlier[path] != new[path] for path in earlier)
        while killer.tally["kills"] < KILLS_A_VERB / len(WRITERS[verb]):
            killer.kill()
            found = finished(folder)
            assert found.keys() == earlier.keys()
            assert all(found[path] in (earlier[path], new[path]) for path in found)
            for path, content in earlier.items():
                (folder / path).write_bytes(content)
        run(*COMMAND, *killer.arguments, cwd=folder)
        assert finished(folder) == new and not unfinished(folder)
        tally += killer.tally
    print(verb, dict(tally))
    assert tally["kills"] == KILLS_A_VERB and tally["while writing"] >= 2
    assert verb != "calibrate" or read_calibration(folder / "g.json").shape == (12,)


@pytest.mark.slow
def test_a_killed_export_of_c_sources_leaves_no_folder_or_a_whole_one(tmp_path):
    folder, unbroken = folders(tmp_path)
    killer = Killer(folder, ("export", "cadmm-cascade", "--format", "c", "--out", "c"), 0)
    killer.rehearse(unbroken)
    while killer.tally["kills"] < 0.4 * KILLS_A_VERB:
        killer.kill()
        assert finished(folder) == (finished(unbroken) if (folder / "c").exists() else {})
        shutil.rmtree(folder / "c", ignore_errors=True)
    print("export to C", dict(killer.tally))
    assert killer.tally["while writing"] >= 2


@pytest.mark.slow
def test_a_killed_export_keeps_every_version_and_adds_only_whole_ones(tmp_path):
    folder, unbroken = folders(tmp_path)
    killer = Killer(folder, ("export", "cadmm-ula8", "--out", "model"), 0)
    killer.rehearse(unbroken)
    run(*COMMAND, "export", "fit-ula8", "--out", "model", cwd=folder)
    while killer.tally["kills"] < 0.6 * KILLS_A_VERB:
        earlier = finished(folder)
        killer.kill()
        assert earlier.items() <= finished(folder).items()
    run(*COMMAND, *killer.arguments, cwd=folder)
    for number in versions(folder / "model")[1:]:
        assert_same_model(folder / f"model/{number}", unbroken / "model/1")
    print("export", dict(killer.tally))
    assert killer.tally["while writing"] >= 2 and len(versions(folder / "model")) >= 2


@pytest.mark.slow
def test_a_training_that_is_killed_again_and_again_ends_with_the_unbroken_weights(tmp_path):
    folder, unbroken = folders(tmp_path)
    killer, model = Killer(folder, TRAIN, 0), folder / "model"
    killer.rehearse(unbroken)
    shutil.copytree(ROOT / "tests/fixtures/model-format-1", model)
    steps = []
    while killer.tally["kills"] < KILLS_A_VERB:
        earlier = {k: v for k, v in finished(folder).items() if "checkpoints" not in k.parts}
        published = versions(model)
        killer.kill(0.7 * killer.run_s)
        assert earlier.items() <= finished(folder).items()
        saved = [dict(np.load(path)) for path in model.glob("checkpoints/[!.]*")]
        reached = [int(checkpoint["optimizer_0"]) for checkpoint in saved] or [0]
        assert len(saved) <= 1 and (versions(model) != published or reached >= steps[-1:])
        steps += reached
    run(*COMMAND, *TRAIN, cwd=folder)
    assert not [*model.glob("checkpoints/[!.]*")] and len(versions(model)) >= 2
    for number in versions(model)[1:]:
        assert_same_model(model / str(number), unbroken / "model/1")
    print("train", dict(killer.tally), "saved steps", steps)
    assert killer.tally["resumed"] >= 5 and len({*steps}) >= 4


# It presses Ctrl-C in the middle of an import, as the named module is looked for.
PRESS = """
import runpy, signal, sys
class Finder:
    def find_spec(self, name, *_):
        if name == module:
            signal.raise_signal(signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
module, *sys.argv = sys.argv[1:]
sys.meta_path.insert(0, Finder())
runpy.run_path(sys.argv[0], run_name="__main__")
"""


@pytest.mark.parametrize(
    ("module", "command"),
    [
        ("argparse", [ROOT / "scripts/train.py"]),
        ("numpy", [Path(sys.executable).with_name("keras-cadmm"), "--help"]),
        ("numpy.linalg", [ROOT / "keras_cadmm/__main__.py", "points", "--help"]),
        ("keras", [ROOT / "scripts/export.py", "cadmm-ula8", "--out", "model"]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_ctrl_c_during_start_up_prints_no_traceback(module, command, tmp_path):
    result = run(sys.executable, "-c", PRESS, module, *command, cwd=tmp_path, check=False)
    assert result.returncode == 130 and result.stderr.endswith("\nkeras-cadmm: interrupted\n")
    assert "Traceback" not in result.stderr and not unfinished(tmp_path)


@pytest.mark.slow
def test_ctrl_c_at_any_moment_of_a_training_prints_no_traceback(tmp_path):
    folder, _ = folders(tmp_path)
    for delay_s in np.geomspace(0.1, 12, 15):  # Python's own start-up comes before any of our code
        with start(folder, *TRAIN, "--steps", 10**6) as process:
            time.sleep(delay_s)
            process.send_signal(signal.SIGINT)
            message = process.communicate(timeout=60)[1]
        assert process.returncode == 130 and "interrupted" in message, message
        assert "Traceback" not in message and not unfinished(tmp_path)
