"""How often a right description gets a warning, and how often a wrong one gets its mend."""

import ast
import contextvars
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from keras_cadmm.description.board import board_names, read_board
from keras_cadmm.description.makers import Settings
from keras_cadmm.description.options import Options
from keras_cadmm.description.sources import gather
from keras_cadmm.errors import InputError
from keras_cadmm.evaluation.scenes import TEST_SEED
from keras_cadmm.radar.processing.plane_waves import single_fit
from keras_cadmm.radar.recording import recording_of
from keras_cadmm.studies.benchmark import front_end
from keras_cadmm.studies.benchmark.front_end import FAULTS, Scene
from keras_cadmm.studies.benchmark.timing import Setup, Table

MISTAKES = ("lanes", "I/Q order", "reordering", "samples", "sending order", "inverted channels")
_WARNINGS = re.compile(
    "contradict|unexplained|fit well if|are swapped|has a mirror image|which fits the data"
    "|have slipped|as with Doppler division"
)
_ADVICE = re.compile(r"(?:give|They fit) (\w+)=('[^']*'|\[[^]]*\]|\w+)")
_LEAKAGE_DB = 30


class Outcome(NamedTuple):
    warnings: list[str]
    columns: dict[str, np.ndarray]

    @property
    def is_changed(self) -> bool:
        return any("which fits the data" in warning for warning in self.warnings)


def advice(setup: Setup) -> Table:
    """In a new context, the notices name keywords and not flags."""
    return contextvars.Context().run(_table, setup)


def _table(setup: Setup) -> Table:
    count, rows = max(setup.batch // 2, 1), []
    for name, leaks, captures in (("", True, count), (", without leakage", False, count // 8)):
        outcomes = [right(TEST_SEED + number, leaks) for number in range(captures)]
        warned, changed = (
            sum(bool(o.warnings) for o in outcomes),
            sum(o.is_changed for o in outcomes),
        )
        rows.append([f"right{name}", str(captures), str(warned), str(changed), ""])
    for mistake in MISTAKES:
        results = [wrong(TEST_SEED + number, mistake) for number in range(max(count // 10, 1))]
        rows.append([mistake, *_counted([result for result, _ in results])])
        if mistake in MISTAKES[-2:]:
            shown = [result for result, shows in results if shows]
            rows.append(["  of those, where it shows in the fit", *_counted(shown)])
    header = ["description", "captures", "warned", "changed unasked", "mended"]
    return Table("Advice on the description of a capture", header, rows)


def _counted(results: list[str]) -> list[str]:
    tally = Counter(result for result in results if result != "harmless")
    mended = (tally["mended"] + tally["taken"]) / max(total := tally.total(), 1)
    return [str(total), str(total - tally["silent"]), str(tally["taken"]), f"{mended:.1%}"]


def right(seed: int, leaks: bool = True) -> Outcome:
    rng = np.random.default_rng([seed, 1 + len(MISTAKES)])
    scene = random_scene(rng, str(rng.choice(board_names())), int(2 ** rng.integers(8)))
    scene = replace(scene, snr_db=rng.uniform(10, 60, len(scene.snr_db)))
    with front_end.written(
        _frames(scene, rng, str(rng.choice(FAULTS)), leaks), scene.radar
    ) as paths:
        return _run(paths, scene.keywords)


def wrong(seed: int, mistake: str) -> tuple[str, bool]:
    """Whether it is "mended" by the first warning, "taken", "warned" of, or "silent".

    It is mended if the points then hold as many targets as with the right description. A mistake
    that loses none is "harmless". Also whether the mistake shows in the fit at all.
    """
    rng, described = np.random.default_rng([seed, 1 + MISTAKES.index(mistake)]), None
    while described is None:
        scene = random_scene(rng, str(rng.choice(board_names())), int(2 ** rng.integers(4, 8)))
        described = _mistaken(scene, mistake, rng)
    keywords, signs = described
    fault = str(rng.choice(FAULTS))
    frames = [signs[:, None] * frame for frame in _frames(scene, rng, fault, leaks=True)]
    truth = dict(scene.keywords)
    if (signs < 0).any():
        truth["calibration"] = signs * (1 if scene.radar.gains is None else scene.radar.gains)
    shows = mistake not in MISTAKES[-2:] or _shows(scene, keywords, signs, fault)
    with front_end.written(frames, scene.radar) as paths:
        best, first = scene.found(_run(paths, truth).columns)[0], _run(paths, keywords)
        if scene.found(first.columns)[0] >= best:
            return "taken" if first.is_changed else "harmless", shows
        for keyword, value in _ADVICE.findall(" ".join(first.warnings[:1])):
            second = _run(paths, keywords, {keyword: ast.literal_eval(value)})
            if scene.found(second.columns)[0] >= best:
                return "mended", shows
    return "warned" if first.warnings else "silent", shows


def _shows(scene: Scene, keywords: dict[str, Any], signs: np.ndarray, fault: str) -> bool:
    """Whether some target, without any noise, is no plane wave on the working channels.

    Other mistakes only mirror or shift all angles, so that the data are those of another scene.
    """
    true, given = scene.radar, front_end.described(keywords["board"], keywords["capture"])[1]
    sines = scene.directions[:, [0, 2][: true.array.axes]]
    y = true.array.steering(true.array.from_vectors(sines * true.array.spacing)) * signs
    y *= (1 if true.gains is None else true.gains) / (1 if given.gains is None else given.gains)
    receivers = len(keywords["capture"]["enabled_receivers"])
    try:
        given = given.without(range(1, len(signs), receivers) if "receiver" in fault else ())
        return bool(single_fit(y[:, given.channels], given.array)[0].max() > 0.1)
    except InputError:
        return False


def random_scene(rng: np.random.Generator, name: str, loops: int) -> Scene:
    """One to five targets at 30 dB, of which a third stand still."""
    board = read_board(name)
    transmitters, receivers = len(board.transmitters), len(board.receivers)
    order, heard = rng.permutation(transmitters) + 1, np.arange(receivers) + 1
    halves = rng.integers(2, size=2)
    if receivers > 4:
        order, loops = np.array(board.usual_order), min(loops, 16)
    else:
        order = order[: rng.integers(1, transmitters + 1)] if halves[0] else order
        heard = heard[: rng.integers(2, receivers + 1)] if halves[1] else heard
    samples = int(rng.choice([64, 128, 256] if receivers <= 4 else [64]))
    capture = {"samples": samples, "chirps": loops, "sending_order": order.tolist()}
    capture |= {"enabled_receivers": heard.tolist(), "q_first": bool(rng.integers(2))}
    capture |= {"reordered": bool(rng.integers(2))}
    count, farthest = rng.integers(1, 6), samples / (1 + board.real)
    try:
        keywords, radar = front_end.described(name, capture)
    except InputError:  # the channels lie on a line that is not level
        return random_scene(rng, name, loops)
    return Scene(
        keywords,
        radar,
        range_bin=rng.uniform(0.1, 0.85, count) * farthest,
        doppler_bin=rng.uniform(-0.4, 0.4, count)
        * loops
        * (rng.random(count) > 1 / 3)
        * (loops > 2),
        directions=front_end.directions(rng.uniform(-45, 45, count), rng.uniform(-15, 15, count)),
        snr_db=np.full(count, 30.0),
    )


def _frames(scene: Scene, rng: np.random.Generator, fault: str, leaks: bool) -> list[np.ndarray]:
    """With each antenna's own error, the receivers' offsets, and one of the faults."""
    capture = scene.radar.capture
    assert capture
    spread = rng.uniform(0, 1)
    sent, heard = (
        np.exp(spread * rng.standard_normal((n, 2)) @ [0.08, 1j * np.radians(10)])
        for n in (capture.transmitters, capture.receivers)
    )
    echoes = scene.echoes() * np.outer(sent, heard).reshape(-1, 1)
    if leaks:  # from each transmitter straight into each receiver, in no direction
        size = (10 ** (_LEAKAGE_DB / 10) * 2.25 / capture.chirps / capture.samples) ** 0.5
        tone = np.exp(
            2j * np.pi * rng.uniform(1.5, 3) * np.arange(capture.samples) / capture.samples
        )
        echoes += size * front_end.noise(rng, (echoes.shape[1], 1)) * tone
    echoes += np.tile(front_end.noise(rng, (capture.receivers, 1)), (capture.transmitters, 1))
    return [front_end.with_fault(fault, echoes, capture.receivers, rng) for _ in range(2)]


def _mistaken(
    scene: Scene, mistake: str, rng: np.random.Generator
) -> tuple[dict[str, Any], np.ndarray] | None:
    """Wrong keywords, and signs for the channels. None if this board cannot have the mistake."""
    capture, signs = scene.radar.capture, np.ones(scene.radar.width)
    assert capture
    changes: dict[str, Any] = {}
    if mistake == "lanes" and capture.chips == 1:
        changes = {"lanes": 6 - capture.lanes}
    elif mistake == "I/Q order" and not capture.real:
        changes = {"q_first": not capture.q_first}
    elif mistake == "reordering" and capture.chips == 1:
        changes = {"reordered": not capture.reordered}
    elif mistake == "samples":
        others = [n for n in (64, 96, 128, 192, 256) if capture.samples != n <= 2 * capture.samples]
        changes = {"samples": int(rng.choice(others))}
    elif mistake == "sending order" and (order := list(capture.sending_order or ()))[1:]:
        other = order[::-1] if capture.chips > 1 else rng.permutation(order).tolist()
        changes = {"sending_order": other} if other != order else {}
    elif mistake == "inverted channels":
        table = signs.reshape(capture.transmitters, capture.receivers)
        antennas = table if capture.transmitters > 1 and rng.integers(2) else table.T
        antennas[rng.integers(len(antennas))] = -1
    if not changes and (signs > 0).all():
        return None
    return scene.keywords | {"capture": scene.keywords["capture"] | changes}, signs


def _run(
    paths: list[Path], keywords: dict[str, Any], more: dict[str, Any] | None = None
) -> Outcome:
    """The settings are as a maker's file gives them, which cannot say `reordered` for sure."""
    chirp, capture = Options.among(keywords).settings()
    assert isinstance(chirp, Settings)
    settings = chirp.changed(capture=capture, unstated=frozenset({"reordered"}))
    more = dict(more or {})
    unfolds = more.pop("unfold_doppler", False)
    options = replace(Options.among(keywords | {"capture": None} | more), chirp=settings)
    columns = {}
    with front_end.notices() as records:
        try:
            recording = recording_of(paths, options, gather(options), None, None)
            columns = next(recording.points(frames=":1", unfold_doppler=unfolds, threads=1)).columns
        except InputError:
            pass
    return Outcome([text for r in records if _WARNINGS.search(text := r.getMessage())], columns)
