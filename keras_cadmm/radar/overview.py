"""What is understood of a radar and its recording, and where each value came from."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keras_cadmm.description.chirp import Capture, Chirp
from keras_cadmm.description.demo_processing import say_what_is_not_applied
from keras_cadmm.description.merging import Sources, merge
from keras_cadmm.description.options import Options
from keras_cadmm.description.radar import Radar, shape_of_capture
from keras_cadmm.description.settings import NAME
from keras_cadmm.description.sources import COEFFICIENTS, gather
from keras_cadmm.errors import InputError, option
from keras_cadmm.files.containers import CONTAINER_SUFFIXES
from keras_cadmm.radar.captures.words import chirps_a_block, fault_of, frame_bytes
from keras_cadmm.radar.recording import Recording, frame_numbers, recording_of, shape_of

_COMPUTED, _ASSUMED = "the values above", "the default"


class Fact(NamedTuple):
    name: str
    value: str
    origin: str = ""


class Section(NamedTuple):
    title: str
    facts: list[Fact]
    drawing: Sequence[str] = ()


def overview(
    files: Sequence[Path], options: Options, axes: str | None, variable: str | None
) -> list[Section]:
    """Without `files`, of what the options alone describe."""
    sources, recording = gather(options), None
    if files:
        recording = recording_of(files, options, sources, axes, variable)
        radar = recording.radar
    elif axes or variable:
        raise InputError(
            f"{option('axes' if axes else 'variable')}: would have no effect without a recording"
        )
    else:
        radar = _without_recording(sources)
    say_what_is_not_applied(radar, {})
    facts = _Facts(radar, sources, options)
    sections = [
        Section("Recording", list(facts.of_recording(recording))),
        Section("Chirp", list(facts.of_chirp())),
        Section("Frame", list(facts.of_frame())),
        Section("Resolution and limits", list(facts.of_limits(recording))),
        Section(
            "Antennas", list(facts.of_antennas()), radar.board.drawing() if radar.board else ()
        ),
    ]
    if not files or files[0].suffix.lower() not in CONTAINER_SUFFIXES:
        sections.append(Section("Layout of a .bin capture", list(facts.of_layout())))
    return [section for section in sections if section.facts]


def _without_recording(sources: Sources) -> Radar:
    stated = sources.stored[NAME]
    if sources.first("positions") is None:
        if stated.settings is None:
            raise InputError(
                f"There is nothing to show. Give a recording, a settings file or {option('board')}."
            )
        return replace(stated, calibration=sources.first("calibration"))
    if (capture := stated.capture) is None or stated.transmitters is None:
        return merge(sources)
    return merge(sources, shape_of_capture(capture), frames=True)


class _Facts:
    def __init__(self, radar: Radar, sources: Sources, options: Options) -> None:
        self._radar, self._sources, self._options = radar, sources, options
        self._origins = radar.settings.origins if radar.settings else {}
        self._turns = radar.transmitters or 1

    def of_recording(self, recording: Recording | None) -> Iterator[Fact]:
        radar, settings = self._radar, self._radar.settings
        if settings:
            yield Fact("settings", settings.kind, str(self._options.chirp))
        if settings and settings.subframes > 1:
            read = "all, one after the other" if settings.subframe is None else settings.subframe
            origin = _ASSUMED if self._options.subframe is None else option("subframe")
            yield Fact("subframe", f"{read} (there are {settings.subframes}, from 0)", origin)
        if recording is None:
            return
        numbers = frame_numbers(recording, slice(None))
        yield Fact(
            "frames", "not known in a pipe" if numbers is None else str(len(numbers)), "the data"
        )
        if numbers and radar.chirp and (last_s := radar.chirp.time_s(numbers[-1])) is not None:
            yield Fact("last frame at", f"{last_s:.6g} s", self._origin("frame_period_s"))
        chirps, channels, samples = shape_of(recording)
        yield Fact(
            "each frame", f"{chirps} chirps x {channels} channels x {samples} samples", "the data"
        )

    def of_chirp(self) -> Iterator[Fact]:
        if (chirp := self._radar.chirp) is None:
            return
        for name, key, factor, unit in (
            ("centre frequency", "carrier_hz", 1e-9, "GHz"),
            ("slope", "slope_hz_per_s", 1e-12, "MHz/us"),
            ("sample rate", "sample_rate_hz", 1e-6, "Msps"),
            ("chirp period", "chirp_period_s", 1e6, "us"),
            ("loop period", "loop_period_s", 1e6, "us"),
            ("turns start at", "turn_starts_s", 1e6, "us"),
            ("frame period", "frame_period_s", 1e3, "ms"),
            ("frames start at", "frame_starts_s", 1e3, "ms"),
            ("range bias", "range_bias_m", 1, "m"),
        ):
            if value := getattr(chirp, key):
                text = _listed([f"{number:.6g}" for number in factor * np.atleast_1d(value)])
                yield Fact(name, f"{text} {unit}", self._origin(key))

    def of_frame(self) -> Iterator[Fact]:
        radar = self._radar
        if (capture := radar.capture) is not None:
            kind = "real" if capture.real else "complex" + ", with image band" * capture.image_band
            yield Fact("ADC samples", f"{capture.samples}, {kind}", self._origin("samples", "real"))
            yield Fact("chirp loops", str(capture.chirps), self._origin("chirps"))
            receivers = capture.enabled_receivers or range(1, capture.receivers + 1)
            yield Fact(
                "receivers", _listed([f"RX{n}" for n in receivers]), self._origin("receivers")
            )
        if order := (capture and capture.sending_order) or (radar.board and radar.tx_positions):
            origin = option("tx_order") if self._options.tx_order else self._origin("sending_order")
            yield Fact("sending order", _listed([f"TX{number}" for number in order]), origin)
        elif radar.transmitters:
            yield Fact("transmitters", str(radar.transmitters), self._origin("transmitters"))
        if capture and capture.phase_codes:
            rows = (" ".join("0+-"[int(np.sign(n))] for n in row) for row in capture.phase_codes)
            yield Fact("phase codes", ", then ".join(rows), self._origin("phase_codes"))

    def of_limits(self, recording: Recording | None) -> Iterator[Fact]:
        chirp, capture = self._radar.chirp, self._radar.capture
        if chirp and capture:
            yield from _limits(
                chirp,
                capture.samples,
                capture.chirps,
                self._turns,
                capture.real or capture.image_band,
            )
        elif chirp and recording:
            frame = next(iter(recording))
            yield from _limits(
                chirp, frame.shape[2], len(frame), self._turns, frame.dtype.kind != "c"
            )

    def of_antennas(self) -> Iterator[Fact]:
        radar, options = self._radar, self._options
        if radar.board:
            origin = option("board") if options.board else self._origin("board")
            yield Fact("board", radar.board.title, origin)
        if radar.positions is None:
            yield Fact("board", f"not known; give {option('board')}")
        else:
            array, is_given = radar.array, self._sources.first("positions") is not None
            origin = "the board" if radar.board else "the array given" if is_given else _ASSUMED
            origin = "the array given" if radar.arbitrary else origin
            yield Fact("virtual array", f"{radar.kind_of_array}, {array.size} channels", origin)
        if radar.positions is not None and radar.arbitrary is None:
            if not radar.board:
                yield Fact("positions", _listed([str(p) for p in array.positions]), origin)
            steps = " x ".join(f"{step:.4g}" for step in np.ravel(array.spacing))
            yield Fact(
                "step", f"{steps} wavelengths", option("spacing") if options.spacing else origin
            )
            yield Fact("unambiguous", f"within +-{array.field_of_view_deg:.0f} degrees", _COMPUTED)
        if (gains := radar.gains) is not None:
            inverted = [str(n) for n in np.flatnonzero(gains == -1)]
            text = (
                f"channels {_listed(inverted)} inverted"
                if np.isin(gains, (-1, 1)).all() and inverted
                else "calibrated"
            )
            yield Fact("channel gains", text, self._origin_of_gains())
        if radar.board and radar.board.unconfirmed:
            yield Fact("unconfirmed", radar.board.unconfirmed, "the board")

    def of_layout(self) -> Iterator[Fact]:
        if (capture := self._radar.capture) is None:
            return
        if reason := (self._radar.settings and self._radar.settings.unreadable) or fault_of(
            capture
        ):
            yield Fact("cannot be read", reason)
            return
        chips = f" in each of {capture.chips} files" * (capture.chips > 1)
        yield Fact("bytes a frame", f"{frame_bytes(capture)}{chips}", _COMPUTED)
        for key in _layout_keys(capture):
            yield Fact(key, str(getattr(capture, key)).lower(), self._origin(key))

    def _origin(self, *keys: str) -> str:
        stated, read = self._sources.first("capture"), self._radar.capture
        found = [
            "the data"
            if getattr(stated, key, None) != getattr(read, key, None)
            else self._origins.get(key)
            for key in keys
        ]
        return ", ".join(dict.fromkeys(filter(None, found))) or _ASSUMED

    def _origin_of_gains(self) -> str:
        name = next(name for name, radar in self._sources.stored.items() if radar.calibration)
        return self._origin("gains") if name == COEFFICIENTS else name


def _limits(chirp: Chirp, samples: int, loops: int, turns: int, is_half: bool) -> Iterator[Fact]:
    speed = float(chirp.speed_m_per_s(np.array(1), loops, turns))
    farthest = chirp.range_m(samples / 2 if is_half else samples, samples) - chirp.range_bias_m
    yield Fact(
        "sampled bandwidth", f"{1e-6 * chirp.sweep_hz_a_sample * samples:.5g} MHz", _COMPUTED
    )
    yield Fact("range resolution", f"{chirp.range_m(1, samples):.4g} m", _COMPUTED)
    yield Fact("largest range", f"{farthest:.4g} m", _COMPUTED)
    yield Fact("speed resolution", f"{speed:.4g} m/s", _COMPUTED)
    yield Fact("largest speed", f"+-{speed * loops / 2:.4g} m/s", _COMPUTED)


def _layout_keys(capture: Capture) -> list[str]:
    """Those of `[capture]`: the usual ones, and the rare ones where they are in use."""
    is_shown = {
        "lanes": capture.chips == 1,
        "bits": not capture.swizzled,
        "q_first": not capture.real,
        "interleaved": capture.lanes == 2 and capture.chips == 1,
        "reordered": capture.chips == 1,
        "block_chirps": chirps_a_block(capture) > 1,
        "skipped_samples": any(capture.skipped_samples),
        **{key: getattr(capture, key) for key in ("offset_binary", "swizzled", "idle_lanes")},
        "image_band": capture.image_band,
    }
    return [key for key, shown in is_shown.items() if shown]


def _listed(words: Sequence[str], most: int = 16) -> str:
    return ", ".join(words[:most]) + ", ..." * (len(words) > most)
