"""What is understood of a radar and its recording, and where each value came from."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keras_cadmm.description.calibration import are_signs
from keras_cadmm.description.chirp import Capture, Chirp
from keras_cadmm.description.demo_processing import say_what_is_not_applied
from keras_cadmm.description.doppler_offsets import alike_speeds, band_count, offsets_as_text
from keras_cadmm.description.merging import DataShape, merge
from keras_cadmm.description.options import Options
from keras_cadmm.description.radar import Radar
from keras_cadmm.description.ranking import COEFFICIENTS, SETTINGS, Sources
from keras_cadmm.description.sources import gather
from keras_cadmm.errors import InputError, option
from keras_cadmm.files.containers import CONTAINER_SUFFIXES
from keras_cadmm.radar.captures.words import chirps_a_block, fault_of, frame_bytes
from keras_cadmm.radar.recording import Recording, frame_numbers, recording_of, shape_of

# The origins of values that no file or option gave.
_COMPUTED = "the values above"
_ASSUMED = "the default"
_DATA = "the data"


class Fact(NamedTuple):
    """One line of the overview. `origin` names the source of the value."""

    name: str
    value: str
    origin: str = ""


class Section(NamedTuple):
    """Some facts under a title, and the lines of a drawing that follows them."""

    title: str
    facts: list[Fact]
    drawing: Sequence[str] = ()


def overview(
    files: Sequence[Path], options: Options, axes: str | None, variable: str | None
) -> list[Section]:
    """The sections that `info` prints. Without `files`, they show what the options describe."""
    sources = gather(options)
    if not files and (axes or variable):
        raise InputError(
            f"{option('axes' if axes else 'variable')}: would have no effect without a recording"
        )
    recording = recording_of(files, options, sources, axes, variable) if files else None
    radar = _without_recording(sources) if recording is None else recording.radar
    facts = _Facts(sources, options, radar, recording)
    facts.say_what_is_not_applied()
    drawing = radar.board.drawing() if radar and radar.board else ()
    sections = [
        Section("Recording", list(facts.of_recording())),
        Section("Chirp", list(facts.of_chirp())),
        Section("Frame", list(facts.of_frame())),
        Section("Resolution and limits", list(facts.of_limits())),
        Section("Antennas", list(facts.of_antennas()), drawing),
    ]
    is_cube = bool(files) and (axes is not None or files[0].suffix.lower() in CONTAINER_SUFFIXES)
    if not is_cube:
        sections.append(Section("Layout of a .bin capture", list(facts.of_layout())))
    return [section for section in sections if section.facts]


def _without_recording(sources: Sources) -> Radar | None:
    """The radar that the options describe, or None if they give settings but no geometry."""
    stated = sources.stored[SETTINGS]
    if sources.array_size is None:
        if stated.settings is None:
            raise InputError(
                f"There is nothing to show. Give a recording, a settings file or {option('board')}."
            )
        return None
    if stated.capture is None or stated.transmitters is None:
        return merge(sources)
    return merge(sources, DataShape.of_capture(stated.capture))


class _Facts:
    """The facts of each section. Without a `radar`, they are those of the settings alone."""

    def __init__(
        self, sources: Sources, options: Options, radar: Radar | None, recording: Recording | None
    ) -> None:
        self._sources, self._options = sources, options
        self._radar, self._recording = radar, recording
        stated = sources.stored[SETTINGS]
        self._settings = stated.settings
        self._chirp = radar.chirp if radar else stated.chirp
        self._capture = radar.capture if radar else stated.capture
        self._offsets = sources.first("doppler_offsets")
        self._are_turns_known = recording is not None or stated.transmitters is not None
        self._turns = 1 if stated.capture is None else stated.capture.transmitters
        if radar is not None:
            self._turns = radar.transmitters

    def say_what_is_not_applied(self) -> None:
        say_what_is_not_applied(self._settings, self._capture, self._turns, ())

    def of_recording(self) -> Iterator[Fact]:
        settings, recording = self._settings, self._recording
        if settings:
            yield Fact("settings", settings.kind, str(self._options.chirp))
        if settings and settings.subframes > 1:
            read = "all, one after the other" if settings.subframe is None else settings.subframe
            origin = _ASSUMED if self._options.subframe is None else option("subframe")
            yield Fact("subframe", f"{read} (there are {settings.subframes}, from 0)", origin)
        if recording is None:
            return
        numbers = frame_numbers(recording, slice(None))
        yield Fact("frames", "not known in a pipe" if numbers is None else str(len(numbers)), _DATA)
        last_s = self._chirp.time_s(numbers[-1]) if numbers and self._chirp else None
        if last_s is not None:
            yield Fact("last frame at", f"{last_s:.6g} s", self._origin("frame_period_s"))
        chirps, channels, samples = shape_of(recording)
        yield Fact(
            "each frame", f"{chirps} chirps x {channels} channels x {samples} samples", _DATA
        )

    def of_chirp(self) -> Iterator[Fact]:
        if self._chirp is None:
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
            value = getattr(self._chirp, key)
            if value:
                text = _listed([f"{number:.6g}" for number in factor * np.atleast_1d(value)])
                yield Fact(name, f"{text} {unit}", self._origin(key))

    def of_frame(self) -> Iterator[Fact]:
        capture = self._capture
        if capture is not None:
            kind = "complex, with image band" if capture.image_band else "complex"
            text = f"{capture.samples}, {'real' if capture.real else kind}"
            yield Fact("ADC samples", text, self._origin("samples", "real"))
            yield Fact("chirp loops", str(capture.chirps), self._origin("chirps"))
            receivers = capture.enabled_receivers or range(1, capture.receivers + 1)
            text = _listed([f"RX{number}" for number in receivers])
            yield Fact("receivers", text, self._origin("receivers"))
        order = (capture and capture.sending_order) or self._sources.flags.sending_order
        if order:
            origin = option("tx_order") if self._options.tx_order else self._origin("sending_order")
            name = "sending at once" if self._offsets else "sending order"
            yield Fact(name, _listed([f"TX{number}" for number in order]), origin)
        elif self._are_turns_known and not self._offsets:
            yield Fact("transmitters", str(self._turns), self._origin("transmitters"))
        if capture and capture.phase_codes:
            rows = (" ".join("0+-"[int(np.sign(n))] for n in row) for row in capture.phase_codes)
            yield Fact("phase codes", ", then ".join(rows), self._origin("phase_codes"))
        if self._offsets:
            given = self._options.doppler_offsets and option("doppler_offsets")
            origin = given or self._origin("doppler_offsets")
            yield Fact("Doppler offsets", offsets_as_text(self._offsets), origin)
            yield from _bands(self._offsets, order)

    def of_limits(self) -> Iterator[Fact]:
        chirp, capture = self._chirp, self._capture
        if chirp and capture:
            is_half = capture.real or capture.image_band
            yield from _limits(chirp, capture.samples, capture.chirps, self._turns, is_half)
        elif chirp and self._recording:
            frame = next(iter(self._recording))
            is_real = frame.dtype.kind != "c"
            yield from _limits(chirp, frame.shape[2], len(frame), self._turns, is_real)

    def of_antennas(self) -> Iterator[Fact]:
        radar = self._radar
        if radar is None:
            yield Fact("board", f"not known; give {option('board')}")
            calibration = self._sources.first("calibration")
        else:
            yield from self._of_array(radar)
            calibration = radar.calibration
        if calibration is not None:
            inverted = [str(n) for n in np.flatnonzero(calibration.gains == -1)]
            text = "calibrated"
            if inverted and are_signs(calibration.gains):
                text = f"channels {_listed(inverted)} inverted"
            yield Fact("channel gains", text, self._origin_of_gains())
        if radar and radar.board and radar.board.unconfirmed:
            yield Fact("unconfirmed", radar.board.unconfirmed, "the board")

    def of_layout(self) -> Iterator[Fact]:
        capture = self._capture
        if capture is None:
            return
        obstacle = (self._settings and self._settings.unreadable) or fault_of(capture)
        if obstacle:
            yield Fact("cannot be read", obstacle)
            return
        chips = f" in each of {capture.chips} files" if capture.chips > 1 else ""
        yield Fact("bytes a frame", f"{frame_bytes(capture)}{chips}", _COMPUTED)
        for key in _layout_keys(capture):
            yield Fact(key, str(getattr(capture, key)).lower(), self._origin(key))

    def _of_array(self, radar: Radar) -> Iterator[Fact]:
        array, options = radar.array, self._options
        if radar.board:
            origin = option("board") if options.board else self._origin("board")
            yield Fact("board", radar.board.title, origin)
        origin = _ASSUMED if self._sources.array_size is None else "the array given"
        if radar.board and array.is_lattice:
            origin = "the board"
        yield Fact("virtual array", f"{array.kind}, {array.size} channels", origin)
        if not array.is_lattice:
            return
        if not radar.board:
            yield Fact("positions", _listed([str(p) for p in array.positions]), origin)
        steps = " x ".join(f"{step:.4g}" for step in np.ravel(array.spacing))
        yield Fact("step", f"{steps} wavelengths", option("spacing") if options.spacing else origin)
        yield Fact("unambiguous", f"within +-{array.field_of_view_deg:.0f} degrees", _COMPUTED)

    def _origin(self, *keys: str) -> str:
        """What gave these keys of the chirp or the capture. The data may have corrected one."""
        stated = self._sources.first("capture")
        origins = []
        for key in keys:
            if getattr(stated, key, None) != getattr(self._capture, key, None):
                origins.append(_DATA)
            elif self._settings and self._settings.origins.get(key):
                origins.append(self._settings.origins[key])
        return ", ".join(dict.fromkeys(origins)) or _ASSUMED

    def _origin_of_gains(self) -> str:
        name = next(name for name, source in self._sources.stored.items() if source.calibration)
        return self._origin("gains") if name == COEFFICIENTS else name


def _limits(chirp: Chirp, samples: int, loops: int, turns: int, is_half: bool) -> Iterator[Fact]:
    """The resolution and the reach. If `is_half`, only the near half of the range bins counts."""
    speed = float(chirp.speed_m_per_s(np.array(1), loops, turns))
    farthest = chirp.range_m(samples / 2 if is_half else samples, samples) - chirp.range_bias_m
    yield Fact(
        "sampled bandwidth", f"{1e-6 * chirp.sweep_hz_a_sample * samples:.5g} MHz", _COMPUTED
    )
    yield Fact("range resolution", f"{chirp.range_m(1, samples):.4g} m", _COMPUTED)
    yield Fact("largest range", f"{farthest:.4g} m", _COMPUTED)
    yield Fact("speed resolution", f"{speed:.4g} m/s", _COMPUTED)
    yield Fact("largest speed", f"+-{speed * loops / 2:.4g} m/s", _COMPUTED)


def _bands(offsets: Sequence[float], order: Sequence[int] | None) -> Iterator[Fact]:
    """Which transmitter has each of the Doppler axis' equal bands, and what that leaves open."""
    count = band_count(offsets)
    if count is not None:
        names = ["-"] * count
        for number, offset in zip(order or range(1, len(offsets) + 1), offsets, strict=False):
            names[round(offset * count) % count] = f"TX{number}"
        text = f"{count}, with {names.count('-')} empty: {' '.join(names)}"
        yield Fact("Doppler bands", text, _COMPUTED)
    if alike_speeds(offsets) > 1:
        yield Fact("ambiguous", f"{alike_speeds(offsets)} speeds give the same lines", _COMPUTED)


def _layout_keys(capture: Capture) -> list[str]:
    """The keys of `[capture]` to show: the usual ones, and the rare ones where they are in use."""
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
    return ", ".join([*words[:most], "..."] if len(words) > most else words)
