"""The one way from a source of frames to points, images or gains."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm._cores import usable_cores
from keras_cadmm._overwriting import check_outputs
from keras_cadmm._values import rising_slice
from keras_cadmm.description.calibration_file import write_calibration
from keras_cadmm.description.chirp import Capture, Chirp
from keras_cadmm.description.demo_processing import say_what_is_not_applied
from keras_cadmm.description.inputs import files_read
from keras_cadmm.description.merging import DataShape, merge
from keras_cadmm.description.models import (
    estimator_for,
    estimator_like,
    image_weights_for,
    say_if_ambiguous,
)
from keras_cadmm.description.options import Options
from keras_cadmm.description.radar import Radar
from keras_cadmm.description.ranking import SETTINGS, Sources
from keras_cadmm.description.sources import gather
from keras_cadmm.description.trials import Trials
from keras_cadmm.description.units import check_units
from keras_cadmm.errors import (
    InputError,
    as_path,
    check_integer,
    check_switch,
    option,
)
from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.geometry.arbitrary import ArbitraryArray
from keras_cadmm.geometry.array import check_array
from keras_cadmm.geometry.similar_lattice import lattice_like
from keras_cadmm.inference.request import check_policy
from keras_cadmm.inference.thresholds import DEFAULT_FALSE_ALARM
from keras_cadmm.radar.calibration import measuring
from keras_cadmm.radar.captures.frames import FrameFile, Numbered, is_real, numbered
from keras_cadmm.radar.captures.opening import Opener, PathLike
from keras_cadmm.radar.cells.detector import (
    LEAKAGE_BINS,
    Detector,
    detector_for,
    detector_like,
    gate_for,
)
from keras_cadmm.radar.cells.survey import Survey
from keras_cadmm.radar.processing.kernel.imaging import check_kernel
from keras_cadmm.radar.products.image import Image
from keras_cadmm.radar.products.imaging import FIT, NETWORK, Imager, method_for
from keras_cadmm.radar.products.pixels import pixels_for
from keras_cadmm.radar.products.points import PointMaker, Points
from keras_cadmm.radar.products.stream import Chain, Maker, Product, Stream
from keras_cadmm.radar.products.view import view_for
from keras_cadmm.radar.signal.thresholding import DEFAULT_CFAR_FALSE_ALARM


class Recording:
    """Raw FMCW frames, together with the radar that recorded them.

    The keywords are the flags of `keras-cadmm points`, with underscores, and the results are the
    same. A list may be given as a Python list, or as the flag's text.

    Iterating gives the frames `[chirps, channels, samples]` as they were recorded: complex64, or
    float32 if the ADC samples are real. Stored frames also have `len(recording)` and
    `recording[3]`.

    Args:
        source: A file, a list of files, an array of frames, or a list of frames. Or a live source,
            which is read once and has no length: an iterator of frames, an iterator of a capture's
            bytes or int16 words, an open binary file, a named pipe, or "-" for standard input. The
            first frame is read at once.
        board: A board's name, or its TOML file. It is not needed if the settings state the
            antennas.
        chirp: The radar's settings file, or a `Chirp`.
        settings: A second name for `chirp`.
        capture: Overrides for the capture settings, as `{"lanes": 4}` or "lanes=4"; or a `Capture`.
        subframe: The subframe to read, counted from 0, if the settings have several.
        tx_order: The order in which a board's transmitters sent, counted from 1. It overrides the
            settings.
        array: In place of a board: an array, or the name of one.
        coordinates: In place of a board: a file of element positions in wavelengths.
        circular: In place of a board: a ring, as its number of elements and its radius in
            wavelengths.
        response: A file of the array's measured response, or an `ArbitraryArray.measured`. Together
            with a board, it replaces the board's positions, inverted channels and near-field
            correction.
        positions: In place of a board: integer positions `[M]`, in the order of the channels.
        tx_positions: In place of a board: the positions of a MIMO radar's TX antennas.
        rx_positions: The positions of its RX antennas.
        elevations: The z of each position, or of each transmitter.
        spacing: The unit of the positions in wavelengths, or one unit for x and one for z.
        carrier_hz: The carrier frequency in hertz. If it is given, the positions are in metres.
        transmitters: The number of time-multiplexed (TDM) transmitters.
        channels: The channels to use, counted from 0.
        conjugate: True if the data have the opposite sign convention, which mirrors the angles.
        calibration: The result of `calibrate`, a file of gains, or complex gains `[M]`.
        array_error: As in `points`.
        model: As in `points`. Give a model folder here if it holds the geometry or the gains.
        axes: The order of a cube's axes, such as "sample,chirp,rx,tx".
        variable: The name of the samples' variable in a file, or two names as "REAL,IMAG".
    """

    def __init__(
        self,
        source: PathLike | Iterable[Any],
        *,
        board: PathLike | None = None,
        chirp: PathLike | Chirp | None = None,
        settings: PathLike | Chirp | None = None,
        capture: Mapping[str, Any] | str | Capture | None = None,
        subframe: int | None = None,
        tx_order: Sequence[int] | str | None = None,
        array: AnyArray | str | None = None,
        coordinates: PathLike | None = None,
        circular: ArrayLike | None = None,
        response: PathLike | ArbitraryArray | None = None,
        positions: ArrayLike | None = None,
        tx_positions: ArrayLike | None = None,
        rx_positions: ArrayLike | None = None,
        elevations: ArrayLike | None = None,
        spacing: ArrayLike | None = None,
        carrier_hz: float | None = None,
        transmitters: int | None = None,
        channels: Iterable[int] | str | None = None,
        conjugate: bool = False,
        calibration: Radar | PathLike | ArrayLike | None = None,
        array_error: float | None = None,
        model: PathLike | None = None,
        axes: str | None = None,
        variable: str | None = None,
    ) -> None:
        if settings is not None:
            if chirp is not None:
                raise InputError("chirp and settings are two names of one keyword. Give only one.")
            chirp = settings
        options = Options.among(locals())
        self._open(source, options, gather(options), axes, variable)

    @property
    def radar(self) -> Radar:
        """The `Radar` that the board, the settings and the other keywords describe together."""
        return self._radar

    def points(
        self,
        *,
        frames: slice | range | str | None = None,
        min_range_m: float | None = None,
        max_range_m: float | None = None,
        field_of_view: ArrayLike | None = None,
        mount: ArrayLike | None = None,
        dense: bool = False,
        remove_static: bool = False,
        no_cleaning: bool = False,
        unfold_doppler: bool = False,
        cfar_false_alarm: float = DEFAULT_CFAR_FALSE_ALARM,
        false_alarm: float = DEFAULT_FALSE_ALARM,
        min_count: int = 1,
        effort: int | None = None,
        array_error: float | None = None,
        model: PathLike | None = None,
        backend: str = "auto",
        threads: int | None = None,
    ) -> Iterator[Points]:
        """One `Points` for each frame, computed when it is asked for.

        Args:
            frames: The frames to use, as a slice, a range or "START:STOP:STEP". By default all.
            min_range_m: Leave out everything nearer, in metres. Without settings, it is a range
                bin.
            max_range_m: Leave out everything farther, in metres. Without settings, it is a range
                bin.
            field_of_view: Keep only what lies within so many degrees to either side: one number for
                the azimuth, or a second for the elevation.
            mount: The radar's x, y and z in metres, then its rotation in degrees: yaw to the right,
                pitch upwards, and roll clockwise from behind. It changes only x_m, y_m and z_m.
            dense: List an extended target, such as a wall, in each of its range bins, and not only
                at its peaks.
            remove_static: Remove everything that does not move.
            no_cleaning: Do not repair interference, remove ghosts and faulty channels, or look for
                targets that a stronger one hides.
            cfar_false_alarm: The probability that a range-Doppler cell of pure noise is detected.
                By default 1e-6.
            unfold_doppler: Find the true speed of a fast target from the phase between the
                transmitters.
            false_alarm: The expected number of false targets in a detected cell.
                By default 0.01.
            min_count: The smallest number of targets in a detected cell.
            effort: How widely to search where the first fit is poor, from 0 to 32.
            array_error: The share of a single echo's power that the array's own errors leave
                unexplained. By default it is measured: on stored frames in advance, and on a live
                source from its first frame on.
            model: A shipped model, a model folder, a `.keras` file or a classical method. By
                default the shipped model for the array.
            backend: "kernel", "tensorflow" or "auto", as in `Estimator.load`.
            threads: The number of threads. By default all cores.
        """
        chosen = numbered(self._frames, rising_slice("frames", frames), lent=True)
        if check_switch(option("dense"), dense):
            check_kernel("dense points")
        options, radar = self._described(model, array_error)
        policy = check_policy(radar.array.max_targets, false_alarm, min_count, effort)
        estimator = estimator_for(radar, options.model, backend, threads, effort)
        gate = gate_for(radar, self._samples, min_range_m, max_range_m)
        switches = cfar_false_alarm, remove_static, no_cleaning, unfold_doppler, threads, dense
        detector = detector_for(radar, self._samples, gate, *switches)
        view = view_for(radar, field_of_view, mount)

        def maker(part: Radar, survey: Survey) -> PointMaker:
            fit = estimator if part is radar else estimator_like(estimator, part)
            return PointMaker(part, fit, survey, policy, view, radar.array.axes == 2)

        stream = self._stream(options, radar, detector, maker, "there are no points")
        say_what_is_not_applied(
            radar.settings,
            radar.capture,
            radar.transmitters,
            [k for k, v in locals().items() if v is not None and v is not False],
        )
        return stream.products(chosen)

    def images(
        self,
        *,
        method: str | None = None,
        frames: slice | range | str | None = None,
        min_range_m: float | None = None,
        max_range_m: float | None = None,
        field_of_view: ArrayLike | None = None,
        remove_static: bool = False,
        no_cleaning: bool = False,
        unfold_doppler: bool = False,
        cfar_false_alarm: float = DEFAULT_CFAR_FALSE_ALARM,
        model: PathLike | None = None,
        threads: int | None = None,
    ) -> Iterator[Image]:
        """One `Image` for each frame. Stored frames are computed one frame ahead.

        Args:
            method: "cadmm" for the network, which is the default; or "fft", "capon", "iaa" or "fit"
                to compare with it. An `ArbitraryArray` has only the last two, and by default "fit".
            frames: The frames to use, as a slice, a range or "START:STOP:STEP". By default all.
            min_range_m: Leave out everything nearer, in metres. Without settings, it is a range
                bin.
            max_range_m: Leave out everything farther, in metres. Without settings, it is a range
                bin.
            field_of_view: Keep only what lies within so many degrees to either side: one number for
                the azimuth, or a second for the elevation.
            remove_static: Remove everything that does not move.
            no_cleaning: Do not repair interference, remove ghosts and faulty channels, or look for
                targets that a stronger one hides.
            cfar_false_alarm: The probability that a range-Doppler cell of pure noise is detected.
                By default 1e-6.
            unfold_doppler: Find the true speed of a fast target from the phase between the
                transmitters.
            model: A shipped model, a model folder or a `.keras` file. By default the shipped image
                model for the array.
            threads: The number of threads. By default all cores.
        """
        chosen = numbered(self._frames, rising_slice("frames", frames), lent=True)
        check_kernel("images")
        method = method_for(self._radar, method)
        if method != NETWORK and model is not None:
            raise InputError(f"{option('model')}: would have no effect on the method {method}")
        if threads is not None:
            check_integer(option("threads"), threads, 1)
        # Of the methods, only the fit needs the array error to be measured.
        options, radar = self._described(model, None if method == FIT else 0.0)
        gate = gate_for(radar, self._samples, min_range_m, max_range_m)
        switches = cfar_false_alarm, remove_static, no_cleaning, unfold_doppler, threads, True
        detector = detector_for(radar, self._samples, gate, *switches)
        is_half = is_real(self._frames) or detector.has_image_band
        view = view_for(radar, field_of_view, None)
        pixels = pixels_for(lattice_like(radar.array), gate, self._samples, is_half, view)

        def maker(part: Radar, survey: Survey) -> Imager:
            weights = None
            if method == NETWORK:
                weights = image_weights_for(part, options.model, part is radar)
            return Imager(part, pixels, self._samples, method, weights, survey)

        stream = self._stream(options, radar, detector, maker, "the image is empty")
        say_if_ambiguous(radar)
        say_what_is_not_applied(
            radar.settings,
            radar.capture,
            radar.transmitters,
            ["mount", *(k for k, v in locals().items() if v is not None and v is not False)],
        )
        return stream.products(chosen, overlapped=(threads or usable_cores()) > 1)

    def calibrate(
        self,
        angle_deg: float | None = None,
        *,
        elevation_deg: float | None = None,
        frames: slice | range | str | None = None,
        min_range_m: float | None = None,
        max_range_m: float | None = None,
        remove_static: bool = False,
        no_cleaning: bool = False,
        cfar_false_alarm: float = DEFAULT_CFAR_FALSE_ALARM,
        out: PathLike | None = None,
    ) -> Radar:
        """Measure the gain of each channel. Give the result to a `Recording` as its `calibration`.

        This recording is not changed. On a live source, 8 to 64 frames are used up. By default the
        first four range bins are left out, because they hold the leakage from TX to RX.

        Args:
            angle_deg: The azimuth of one reflector, in degrees. Without it, the gains come from the
                recording's own single targets, and all angles keep a common offset.
            elevation_deg: The elevation of that reflector, in degrees. By default 0.
            frames: The frames to use, as a slice, a range or "START:STOP:STEP". By default all.
            min_range_m: Leave out everything nearer, in metres. Without settings, it is a range
                bin.
            max_range_m: Leave out everything farther, in metres. Without settings, it is a range
                bin.
            remove_static: Remove everything that does not move.
            no_cleaning: Do not repair interference, remove ghosts and faulty channels, or look for
                targets that a stronger one hides.
            cfar_false_alarm: The probability that a range-Doppler cell of pure noise is detected.
                By default 1e-6.
            out: Also write the result to this calibration file.

        Returns:
            The radar with its `gains`, and the `array_error` that remains with them.
        """
        direction, radar = measuring.check_direction(angle_deg, elevation_deg), self._radar
        check_array(radar.array)
        if out is not None:
            check_outputs([("out", as_path(out, option("out")))], self._inputs)
        gate = gate_for(radar, self._samples, min_range_m, max_range_m)
        if min_range_m is None:
            gate = replace(gate, first_bin=LEAKAGE_BINS)
        detector = detector_for(
            radar, self._samples, gate, cfar_false_alarm, remove_static, no_cleaning
        )
        chosen = rising_slice("frames", frames)
        found = measuring.from_frames(self._frames, chosen, radar, detector, direction)
        measuring.say_if_level_is_assumed(radar, angle_deg, elevation_deg)
        if out is not None:
            write_calibration(out, found)
        return found

    def __len__(self) -> int:
        return len(self._stored("has no length"))

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: int | slice) -> np.ndarray:
        file = self._stored("can only be read in order")
        if isinstance(index, slice):
            frames = [file[number] for number in range(len(file))[index]]
            return np.array(frames).reshape(-1, file.chirps, file.channels, self._samples)
        if not -len(file) <= operator.index(index) < len(file):
            raise IndexError(f"expected a frame from 0 to {len(file) - 1}, got {index}")
        return file[index]

    def __iter__(self) -> Iterator[np.ndarray]:
        return self._summed(numbered(self._frames, slice(None)))

    def __repr__(self) -> str:
        frames = self._frames
        count = len(frames) if isinstance(frames, FrameFile) else "live"
        board = f", from the {self._radar.board.title}" if self._radar.board else ""
        return (
            f"<Recording: {count} frame{'s' * (count != 1)} of {frames.chirps} chirps x "
            f"{frames.channels} channels x {self._samples} samples{board}>"
        )

    def _open(
        self,
        source: Any,
        options: Options,
        sources: Sources,
        axes: str | None,
        variable: str | None,
    ) -> None:
        opener = Opener(sources, axes, variable, Trials(options, sources.first("settings")))
        self._options, self._frames = options, opener.open(source)
        self._samples, self._is_contradicted = self._frames.chirp_samples, opener.is_contradicted
        self._inputs = files_read(vars(options) | {"files": opener.paths})
        self._radar = self._merged(sources)

    def _merged(self, sources: Sources) -> Radar:
        frames, settings = self._frames, self._options.chirp
        radar = merge(sources, self._shape())
        if radar.chirp:
            name = str(settings) if isinstance(settings, Path) else SETTINGS
            check_units(name, radar.chirp, self._samples)
        return replace(radar, capture=frames.capture or radar.capture)

    def _described(
        self, model: PathLike | None, array_error: float | None
    ) -> tuple[Options, Radar]:
        """With a method's own keywords. Another model folder may describe the radar otherwise."""
        given = Options.among({"model": model, "array_error": array_error})
        options = replace(self._options, **{k: v for k, v in vars(given).items() if v is not None})
        is_same = options.stored_model == self._options.stored_model
        return options, self._radar if is_same else self._merged(gather(options))

    def _stream(
        self,
        options: Options,
        radar: Radar,
        detector: Detector,
        maker: Callable[[Radar, Survey], Maker[Product]],
        nothing: str,
    ) -> Stream[Product]:
        shape, trials = (self._frames.chirps, self._samples), None
        if not self._is_contradicted:
            trials = Trials(options, radar.settings, self._shape())

        def chain_for(part: Radar) -> Chain[Product]:
            own = detector if part is radar else detector_like(detector, part, self._samples)
            survey = Survey(part, own, shape, options.array_error, trials)
            return Chain(part, own, survey, maker(part, survey))

        return Stream(self._frames, radar, chain_for, nothing)

    def _shape(self) -> DataShape:
        return DataShape(self._frames.channels, True, self._frames.transmitters)

    def _summed(self, chosen: Numbered) -> Iterator[np.ndarray]:
        with self._frames.notices.summed(waiting=isinstance(self._frames, FrameFile)):
            yield from (frame for _, frame in chosen)

    def _stored(self, limit: str) -> FrameFile:
        if not isinstance(self._frames, FrameFile):
            raise TypeError(f"a recording from a pipe or an iterator {limit}")
        return self._frames


def recording_of(
    source: Any, options: Options, sources: Sources, axes: str | None, variable: str | None
) -> Recording:
    """For a caller that has read the radar's description already."""
    recording = Recording.__new__(Recording)
    recording._open(source, options, sources, axes, variable)
    return recording


def frame_numbers(recording: Recording, chosen: slice) -> range | None:
    """Those of the chosen frames, or None if the source is live."""
    return range(len(recording))[chosen] if isinstance(recording._frames, FrameFile) else None


def shape_of(recording: Recording) -> tuple[int, int, int]:
    """Of a frame, without reading one."""
    frames = recording._frames
    return frames.chirps, frames.channels, frames.chirp_samples
