"""The one way from a source of frames to points, images or gains."""

from __future__ import annotations

import operator
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm._blas import within_threads
from keras_cadmm._cores import usable_cores
from keras_cadmm._ledger import Ledger
from keras_cadmm._values import rising_slice
from keras_cadmm.description.calibration_file import write_calibration
from keras_cadmm.description.chirp import Capture, Chirp
from keras_cadmm.description.demo_processing import say_what_is_not_applied
from keras_cadmm.description.doppler_offsets import say_if_speeds_are_alike
from keras_cadmm.description.merging import DataShape, merge
from keras_cadmm.description.models import estimator_for, say_if_ambiguous
from keras_cadmm.description.options import ADC, Options
from keras_cadmm.description.radar import Radar
from keras_cadmm.description.ranking import SETTINGS, Sources
from keras_cadmm.description.sources import gather
from keras_cadmm.description.units import check_units
from keras_cadmm.errors import InputError, as_path, check_integer, option
from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.geometry.arbitrary import ArbitraryArray
from keras_cadmm.geometry.similar_lattice import lattice_like
from keras_cadmm.inference.request import check_policy
from keras_cadmm.inference.thresholds import DEFAULT_FALSE_ALARM
from keras_cadmm.radar import calibrating
from keras_cadmm.radar.captures.frames import FrameFile, Numbered, is_real, numbered
from keras_cadmm.radar.ego_velocity import EgoVelocity, ego_motion_for
from keras_cadmm.radar.inspection.advice.captures import CaptureAdvisor
from keras_cadmm.radar.inspection.advice.trials import Trials
from keras_cadmm.radar.inspection.measuring import InspectionSettings
from keras_cadmm.radar.opening import Opener, PathLike
from keras_cadmm.radar.processing.cfar import DEFAULT_CFAR_FALSE_ALARM
from keras_cadmm.radar.processing.kernel.imaging import check_kernel
from keras_cadmm.radar.processing.maps import usable_range_bins
from keras_cadmm.radar.processing.range_gate import LEAKAGE_BINS, range_gate
from keras_cadmm.radar.processing.search import CellSearches, SearchOptions
from keras_cadmm.radar.products.image import Image
from keras_cadmm.radar.products.imaging import FIT, NETWORK, Imager, method_for
from keras_cadmm.radar.products.listing import PointLister
from keras_cadmm.radar.products.pixels import pixels_for
from keras_cadmm.radar.products.points import Points
from keras_cadmm.radar.products.view import View, view_for
from keras_cadmm.radar.walk import InspectedFrame, Product, inspected_frames, one_ahead


class Recording:
    """Raw FMCW frames, together with the radar that recorded them.

    The keywords are the flags of `keras-cadmm points`, with underscores, and the results are the
    same. A list may be given as a Python list, or as the flag's text.

    Iterating gives the frames `[chirps, channels, samples]` as they were recorded: complex64, or
    float32 if the ADC samples are real. Stored frames also have `len(recording)` and
    `recording[3]`.

    Args:
        source: A file, a list of files, an array of frames, or a list of frames. Or a live source,
            which is read once and has no length: an iterator of frames, an iterator of a DCA1000's
            datagrams or of a capture's bytes or int16 words, an open binary file, a named pipe, or
            "-" for standard input. The first frame is read at once.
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
        doppler_offsets: For Doppler division (DDMA): each transmitter's phase step in the received
            samples, in cycles a chirp, in the order of the array's or the board's transmitters.
            Frames are then `[chirps, receivers, samples]`.
        channels: The channels to use, counted from 0.
        conjugate: True if the data have the opposite sign convention, which mirrors the angles.
        calibration: The result of `calibrate`, a file of gains, or complex gains `[M]`.
        array_error: As in `points`.
        model: As in `points`. Give a model folder here if it holds the geometry or the gains.
        axes: The order of a cube's axes, such as "sample,chirp,rx,tx". With it, a `.bin` file is
            read as a plain array.
        variable: The name of the samples' variable in a file, or two names as "REAL,IMAG".
        domain: What a cube holds: "adc" for ADC samples; "range", after the range FFT; or after the
            Doppler FFT too, "range-doppler" with zero speed first, or "range-doppler-centred". The
            FFTs are undone, so iterating always gives ADC samples.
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
        doppler_offsets: Iterable[float] | str | None = None,
        channels: Iterable[int] | str | None = None,
        conjugate: bool = False,
        calibration: Radar | PathLike | ArrayLike | None = None,
        array_error: float | None = None,
        model: PathLike | None = None,
        axes: str | None = None,
        variable: str | None = None,
        domain: str = ADC,
    ) -> None:
        if settings is not None:
            if chirp is not None:
                raise InputError("chirp and settings are two names of one keyword. Give only one.")
            chirp = settings
        keywords = dict(
            board=board,
            chirp=chirp,
            capture=capture,
            subframe=subframe,
            tx_order=tx_order,
            array=array,
            coordinates=coordinates,
            circular=circular,
            response=response,
            positions=positions,
            tx_positions=tx_positions,
            rx_positions=rx_positions,
            elevations=elevations,
            spacing=spacing,
            carrier_hz=carrier_hz,
            transmitters=transmitters,
            doppler_offsets=doppler_offsets,
            channels=channels,
            conjugate=conjugate,
            calibration=calibration,
            array_error=array_error,
            model=model,
            domain=domain,
        )
        self._files = Ledger()
        with self._files.kept():
            options = Options.among(keywords)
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
        ego_velocity: EgoVelocity = None,
        cfar_false_alarm: float = DEFAULT_CFAR_FALSE_ALARM,
        false_alarm: float = DEFAULT_FALSE_ALARM,
        min_count: int = 1,
        effort: int | None = None,
        array_error: float | None = None,
        model: PathLike | None = None,
        backend: str = "auto",
        threads: int | None = None,
    ) -> Iterator[Points]:
        """One `Points` for each frame. Stored frames are computed one frame ahead.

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
            remove_static: Remove everything that does not move. With `ego_velocity`, that is what
                stands on the ground.
            no_cleaning: Do not repair interference, remove ghosts and faulty channels, or look for
                targets that a stronger one hides.
            cfar_false_alarm: The probability that a range-Doppler cell of pure noise is detected.
                By default 1e-6.
            unfold_doppler: Find the true speed of a fast target from the phase between the
                transmitters.
            ego_velocity: The radar's own velocity, which puts the speeds and angles of a fast drive
                right. "auto" measures it in each frame. Or give it in metres a second, as (right,
                ahead) or (right, ahead, up), along the vehicle's axes if there is a `mount`. Or
                give one such row for each frame, as an array, an iterator or a file.
            false_alarm: The expected number of false targets in a detected cell.
                By default 0.01.
            min_count: The smallest number of targets in a detected cell.
            effort: How widely to search where the first fit is poor, from 0 to 32. By default 10,
                and 0 for dense points.
            array_error: The share of a single echo's power that the array's own errors leave
                unexplained. By default it is measured: on stored frames in advance, and on a live
                source from its first frame on.
            model: A shipped model, a model folder, a `.keras` file or a classical method. By
                default the shipped model for the array.
            backend: "kernel", "tensorflow" or "auto", as in `Estimator.load`.
            threads: The number of threads. By default all cores.
        """
        chosen = numbered(self._frames, rising_slice("frames", frames), lent=True)
        search = SearchOptions(
            dense=dense,
            no_cleaning=no_cleaning,
            remove_static=remove_static,
            unfold_doppler=unfold_doppler,
            cfar_false_alarm=cfar_false_alarm,
            threads=threads,
        )
        if dense:
            check_kernel("dense points")
            # On streets the wider search takes up to two thirds of the time, and finds no more.
            effort = 0 if effort is None else effort
        options, radar = self._described(model, array_error)
        policy = check_policy(radar.array.max_targets, false_alarm, min_count, effort)
        without_gains = replace(radar, calibration=None)  # the cells are calibrated before the fit
        estimator = estimator_for(without_gains, options.model, backend, threads, effort)
        gate = range_gate(self._samples, radar.chirp, radar.transmitters, min_range_m, max_range_m)
        view = view_for(radar, field_of_view, mount)
        search = self._moving(search, ego_velocity, radar, view)
        searches = self._searches(radar, search)
        given = _given(search, view, min_range_m, max_range_m)
        say_what_is_not_applied(radar.settings, radar.capture, radar.transmitters, given)

        inspection = self._inspection_settings(options, radar, search)
        nothing = "there are no points"
        inspected = inspected_frames(self._frames, chosen, searches, gate, inspection, nothing)
        list_points = PointLister(radar, estimator, policy, gate, view, search)
        return self._products(list_points, inspected, threads)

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
        ego_velocity: EgoVelocity = None,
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
            remove_static: Remove everything that does not move. With `ego_velocity`, that is what
                stands on the ground.
            no_cleaning: Do not repair interference, remove ghosts and faulty channels, or look for
                targets that a stronger one hides.
            cfar_false_alarm: The probability that a range-Doppler cell of pure noise is detected.
                By default 1e-6.
            unfold_doppler: Find the true speed of a fast target from the phase between the
                transmitters.
            ego_velocity: The radar's own velocity, which puts the speeds and angles of a fast drive
                right. "auto" measures it in each frame. Or give it in metres a second, as (right,
                ahead) or (right, ahead, up), along the radar's own axes. Or give one such row for
                each frame, as an array, an iterator or a file.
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
        search = SearchOptions(
            dense=True,
            no_cleaning=no_cleaning,
            remove_static=remove_static,
            unfold_doppler=unfold_doppler,
            cfar_false_alarm=cfar_false_alarm,
            threads=threads,
        )
        gate = range_gate(self._samples, radar.chirp, radar.transmitters, min_range_m, max_range_m)
        view = view_for(radar, field_of_view, None)
        search = self._moving(search, ego_velocity, radar, view)
        searches = self._searches(radar, search)
        is_half = is_real(self._frames) or searches.whole.map_settings.has_image_band
        usable_bins = usable_range_bins(self._samples, is_half)
        pixels = pixels_for(lattice_like(radar.array), gate, usable_bins, view)
        make_image = Imager(
            radar, pixels, self._samples, method, options.model, not no_cleaning, threads
        )
        say_if_ambiguous(radar)
        given = _given(search, view, min_range_m, max_range_m) | {"mount"}  # an image has none
        say_what_is_not_applied(radar.settings, radar.capture, radar.transmitters, given)

        inspection = self._inspection_settings(options, radar, search)
        nothing = "the image is empty"
        inspected = inspected_frames(self._frames, chosen, searches, gate, inspection, nothing)
        return self._products(make_image, inspected, threads)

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
        radar = self._radar
        direction = calibrating.check_direction(radar, angle_deg, elevation_deg)
        if out is not None:
            self._files.check_output(as_path(out, option("out")), "out")
        gate = range_gate(self._samples, radar.chirp, radar.transmitters, min_range_m, max_range_m)
        if min_range_m is None:
            gate = replace(gate, first_bin=LEAKAGE_BINS)
        options = SearchOptions(
            no_cleaning=no_cleaning, remove_static=remove_static, cfar_false_alarm=cfar_false_alarm
        )
        search = self._searches(radar, options).whole
        chosen = rising_slice("frames", frames)
        calibrated = calibrating.calibrated_on_frames(self._frames, chosen, search, gate, direction)
        calibrating.say_if_level_is_assumed(radar, angle_deg, elevation_deg)
        if out is not None:
            write_calibration(out, calibrated)
        return calibrated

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
            f"<Recording: {count} frame{'' if count == 1 else 's'} of {frames.chirps} chirps x "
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
        advisor = CaptureAdvisor(Trials(options, sources.first("settings")))
        opener = Opener(sources, axes, variable, advisor, options.domain or ADC)
        self._options, self._frames = options, opener.open(source)
        self._samples, self._advisor = self._frames.chirp_samples, advisor
        self._radar = self._merged(sources)
        say_if_speeds_are_alike(self._radar.doppler_offsets)

    def _merged(self, sources: Sources) -> Radar:
        radar, settings = merge(sources, self._shape()), self._options.chirp
        if radar.chirp:
            name = str(settings) if isinstance(settings, Path) else SETTINGS
            check_units(name, radar.chirp, self._samples)
        return replace(radar, capture=self._frames.capture or radar.capture)

    def _described(
        self, model: PathLike | None, array_error: float | None
    ) -> tuple[Options, Radar]:
        """The options with a method's own keywords, and the radar, which a model may change."""
        own = Options.checked({"array_error": array_error, "model": model})
        given = {name: value for name, value in own.items() if value is not None}
        options = replace(self._options, **given)
        is_same_model = options.stored_model == self._options.stored_model
        return options, self._radar if is_same_model else self._merged(gather(options))

    def _moving(
        self, search: SearchOptions, ego_velocity: EgoVelocity, radar: Radar, view: View
    ) -> SearchOptions:
        axes = view.vehicle_axes(radar.array.axes == 2)
        with self._files.kept():
            ego_motion = ego_motion_for(ego_velocity, radar, self._frames, axes)
        return replace(search, ego_motion=ego_motion)

    def _searches(self, radar: Radar, options: SearchOptions) -> CellSearches:
        return CellSearches(radar, (self._frames.chirps, self._samples), options)

    def _inspection_settings(
        self, options: Options, radar: Radar, search: SearchOptions
    ) -> InspectionSettings:
        needs_gains = search.dense and not search.no_cleaning
        return InspectionSettings(
            samples=self._samples,
            unfold_doppler=search.unfold_doppler,
            has_ego_velocity=search.ego_motion is not None,
            array_error=options.array_error,
            measures_gains=needs_gains and radar.array.is_lattice and not radar.is_calibrated,
            trials=Trials(options, radar.settings, self._shape()),
            is_misread=lambda: self._advisor.is_contradicted,
        )

    def _products(
        self,
        make: Callable[[InspectedFrame], Product],
        inspected: Generator[InspectedFrame, None, None],
        threads: int | None,
    ) -> Iterator[Product]:
        if isinstance(self._frames, FrameFile) and (threads or usable_cores()) > 1:
            return within_threads(one_ahead(make, inspected), threads)
        return within_threads((make(frame) for frame in inspected), threads)

    def _shape(self) -> DataShape:
        return DataShape(self._frames.channels, True, self._frames.transmitters)

    def _summed(self, chosen: Numbered) -> Iterator[np.ndarray]:
        with self._frames.notices.summed(waiting=isinstance(self._frames, FrameFile)):
            yield from (frame for _, frame in chosen)

    def _stored(self, limit: str) -> FrameFile:
        if not isinstance(self._frames, FrameFile):
            raise TypeError(f"a recording from a pipe or an iterator {limit}")
        return self._frames


def _given(
    search: SearchOptions, view: View, min_range_m: float | None, max_range_m: float | None
) -> set[str]:
    """Which of the keywords that have the effect of a demo's own processing were given."""
    is_given = {
        "remove_static": search.remove_static,
        "unfold_doppler": search.unfold_doppler or search.ego_motion is not None,
        "field_of_view": view.field_of_view is not None,
        "mount": view.mount is not None,
        "min_range_m": min_range_m is not None,
        "max_range_m": max_range_m is not None,
    }
    return {name for name in is_given if is_given[name]}


def recording_of(
    source: Any, options: Options, sources: Sources, axes: str | None, variable: str | None
) -> Recording:
    """A `Recording`, for a caller that has read the radar's description already."""
    recording = Recording.__new__(Recording)
    recording._files = Ledger()  # the caller's own has the inputs
    recording._open(source, options, sources, axes, variable)
    return recording


def frame_numbers(recording: Recording, chosen: slice) -> range | None:
    """The numbers of the chosen frames, or None if the source is live."""
    return range(len(recording))[chosen] if isinstance(recording._frames, FrameFile) else None


def shape_of(recording: Recording) -> tuple[int, int, int]:
    """The chirps, channels and samples of a frame, without reading one."""
    frames = recording._frames
    return frames.chirps, frames.channels, frames.chirp_samples
