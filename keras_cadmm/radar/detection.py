"""`detect`: the stages from a raw FMCW frame to its targets, for an array without a board."""

from collections.abc import Sequence

import numpy as np

from keras_cadmm.description.chirp import Chirp, check_codes
from keras_cadmm.errors import InputError, as_numbers, check_integer, check_positive, check_type
from keras_cadmm.inference.estimator import Estimator, model_of, threads_of, without_gains
from keras_cadmm.inference.request import DEFAULT_EFFORT, MAX_EFFORT, Policy, check_array_error
from keras_cadmm.inference.thresholds import DEFAULT_FALSE_ALARM
from keras_cadmm.radar.inspection.array_error import array_error_in_frame
from keras_cadmm.radar.processing.cfar import DEFAULT_CFAR_FALSE_ALARM, check_cfar_false_alarm
from keras_cadmm.radar.processing.correction import Correction
from keras_cadmm.radar.processing.finders import Finder, bare_peaks
from keras_cadmm.radar.processing.maps import MapSettings, RangeDopplerMap
from keras_cadmm.radar.processing.multiplexing import FrameChannels
from keras_cadmm.radar.processing.range_gate import RangeGate
from keras_cadmm.radar.processing.targets import Cells, FitSettings, targets_of_peaks
from keras_cadmm.radar.processing.transforms import check_frame


def detect(
    frame: np.ndarray,
    estimator: Estimator,
    transmitters: int = 1,
    *,
    channels: Sequence[int] | None = None,
    false_alarm: float = DEFAULT_FALSE_ALARM,
    cfar_false_alarm: float = DEFAULT_CFAR_FALSE_ALARM,
    array_error: float | None = None,
    unfold_doppler: bool = False,
    remove_static: bool = False,
    min_range_bin: int = 0,
    effort: int = DEFAULT_EFFORT,
    chirp: Chirp | None = None,
    phase_codes: Sequence[Sequence[int]] | None = None,
) -> Cells:
    """Find the cells and their targets in one frame, for an array without a board.

    For a board, use `Recording`. It also applies the board's inverted channels, its spacing at the
    chirp's frequency and its near-field correction. Without those, the angles of some boards are
    wrong. `Recording` also gives metres, repairs interference, and removes ghosts and faulty
    channels.

    Args:
        frame: ADC samples `[chirps, channels, samples]`.
        estimator: The `Estimator` for the array. Each cell's noise is taken from the cells around
            it.
        transmitters: The number of time-multiplexed (TDM) transmitters.
        channels: The frame's channels that the estimator takes, counted from 0. By default all.
        false_alarm: The expected number of false targets in a detected cell. By default 0.01.
        cfar_false_alarm: The probability that a cell of pure noise is detected.
            By default 1e-6.
        array_error: As in `Estimator.estimate`. By default it is measured on this frame's strong
            cells.
        unfold_doppler: Find the true speed of a fast target, up to `transmitters` times the map's
            limit.
        remove_static: Remove everything that does not move.
        min_range_bin: Leave out nearer cells, such as the leakage from TX to RX.
        effort: How widely to search where the first fit is poor, from 0 to 32.
        chirp: The `Chirp`. It is needed only if the transmitters send at uneven times.
        phase_codes: The phase codes of the `Capture`, if it has any.
    """
    check_type("estimator", estimator, Estimator)
    check_integer("transmitters", transmitters, 1)
    first_bin = check_positive("min_range_bin", min_range_bin, or_zero=True)
    array_error = None if array_error is None else check_array_error(array_error)
    frame = check_frame(frame)
    _, width, samples = frame.shape
    frame_channels = FrameChannels(
        width=width,
        used=_checked_channels(channels, width),
        transmitters=transmitters,
        turn_starts=None
        if chirp is None
        else check_type("chirp", chirp, Chirp).turns(transmitters),
        phase_codes=None if phase_codes is None else check_codes(phase_codes, transmitters),
    )
    array, model = estimator.array, model_of(estimator)
    if len(frame_channels.turn) != array.size:
        raise InputError(f"frame: expected {array.size} channels, got {len(frame_channels.used)}")
    settings = MapSettings(
        channels=frame_channels,
        remove_static=remove_static,
        false_alarm=check_cfar_false_alarm("cfar_false_alarm", cfar_false_alarm),
        threads=threads_of(estimator),
    )
    correction = Correction(
        array=array,
        gains=None if model.correction is None else 1 / model.correction,
        folds=transmitters if unfold_doppler else 1,
    )
    gate = RangeGate(samples=samples, first_bin=first_bin)

    rd_map = RangeDopplerMap(frame, settings)
    echoes = Finder(bare_peaks)(rd_map, correction)
    corrected = correction(echoes)
    if array_error is None:
        array_error = max(array_error_in_frame(corrected, gate, array), model.array_error)
    policy = Policy(false_alarm, min_count=1, effort=check_integer("effort", effort, 0, MAX_EFFORT))
    fit = FitSettings(without_gains(estimator), policy, array_error)
    return targets_of_peaks(corrected, fit, gate).as_cells(echoes.snr_db, rd_map.power, array_error)


def _checked_channels(chosen: Sequence[int] | None, width: int) -> list[int]:
    if chosen is None:
        return list(range(width))
    given = as_numbers("channels", chosen, "iu")
    channels = given.tolist()
    if given.ndim != 1 or not channels or min(channels) < 0 or max(channels) >= width:
        raise InputError(
            f"channels: expected some of the frame's {width}, 0 to {width - 1}, got {channels}"
        )
    return list(channels)
