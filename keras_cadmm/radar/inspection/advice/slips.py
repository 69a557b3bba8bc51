"""Signs that the frames of a bare stream of bytes have slipped against the radar's own.

Such a stream has no marks. Once bytes are missing, each frame that is read holds the end of one
true frame and the start of the next. The signal is smooth except at that *seam*, and so it can be
predicted from the values before everywhere but there.
"""

import bisect
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import scipy  # loads its subpackages on first use, which keeps `estimate` quick to start

from keras_cadmm.radar.inspection.steps import Steps, after_a_step, finished
from keras_cadmm.radar.processing.complex_math import energy, power_of
from keras_cadmm.radar.processing.windows import hann

_MOST_CHANNELS = 8  # that are looked at, which bounds the time
_STRONGEST_SPEEDS = 2  # the Doppler bins in which a seam inside the chirps is looked for
_SAMPLE_ORDER = 16  # so many values predict the next sample, which covers as many strong echoes
_LOOP_ORDER = 3  # and the next loop of one range bin
_SETTLING_SAMPLES = 4  # at either end of a chirp, which a real ADC need not sample smoothly
_MOVING_BINS = 6  # the range bins that change most, in which a seam between the loops shows
_SAMPLE_SEAM = 6  # times the usual error of a prediction
_LOOP_SEAM = 20
_HIT = 2.5  # times the usual power of a chirp in its quiet range bins
_SAME_SCENE = 0.9  # the correlation of two frames' still echoes, once they are shifted
_SHIFT_GAIN = 1.25  # how many times less they must correlate without the shift
_LOOKED_AT = 4  # frames of a stored capture, apart from those that find the first slipped one
# On a live stream a check takes a step in each of five frames. One follows the other in the first
# frames, and then one begins in every so many. It ends before an inspection has any other advice.
_FIRST_FRAMES = 8
_PERIOD_FRAMES = 24
_KEPT_FRAMES = _PERIOD_FRAMES + 6  # which reach back to the last sound frame that was checked


def samples_to_skip(frame: np.ndarray, receivers: int) -> int | None:
    """If all chirps break at one sample: after so many of the stream's samples, they would not."""
    return finished(_finding_samples_to_skip(frame, receivers))


def has_slipped(frame: np.ndarray, receivers: int, earlier: np.ndarray | None = None) -> bool:
    """Whether a frame has a seam, or shows the still echoes of an `earlier` one in other places."""
    return finished(_checking(frame, receivers, earlier))


def first_slipped(read: Callable[[int], np.ndarray], count: int, receivers: int) -> int | None:
    """The first of so many stored frames that has slipped, or None if none has."""
    sound, first = -1, read(0)

    def is_slipped(index: int) -> bool:
        return has_slipped(read(index), receivers, first if index else None)

    for index in np.unique(np.linspace(0, count - 1, _LOOKED_AT).astype(int)).tolist():
        # One frame alone may have been hit by something else.
        beside = index + 1 if index + 1 < count else max(index - 1, 0)
        if is_slipped(index) and is_slipped(beside):
            break
        sound = index
    else:
        return None
    return bisect.bisect_left(range(index), True, sound + 1, key=is_slipped)


def watched(
    frames: Iterable[np.ndarray], receivers: int, tell: Callable[[int], None]
) -> Iterator[np.ndarray]:
    """The same frames. `tell` gets the first that has slipped, up to 28 frames later."""
    kept: deque[np.ndarray] = deque(maxlen=_KEPT_FRAMES)
    frames, sound, checked, number = iter(frames), None, None, -1
    steps: Steps[bool] | None = None

    def told_of_a_slip() -> bool:
        """One frame alone may have been hit by something else, so the last two must agree."""

        def is_slipped(frame: np.ndarray) -> bool:
            return has_slipped(frame, receivers, sound)

        slipped = sum(1 for _ in itertools.takewhile(is_slipped, reversed(kept)))
        is_sure = slipped >= min(len(kept), 2)
        if is_sure:
            tell(number + 1 - slipped)
        return is_sure

    for number, frame in enumerate(frames):
        kept.append(frame)
        if steps is None and (number < _FIRST_FRAMES or number % _PERIOD_FRAMES == 0):
            checked, steps = frame, _checking(frame, receivers, sound)
        is_suspect = None
        if steps is not None:
            is_suspect = after_a_step(steps) if number else finished(steps)
        if is_suspect and told_of_a_slip():
            kept.clear()
            yield frame
            yield from frames
            return
        if is_suspect is not None:
            steps, sound = None, sound if is_suspect else checked
        yield frame
    if number > 0:
        told_of_a_slip()


def _checking(frame: np.ndarray, receivers: int, earlier: np.ndarray | None) -> Steps[bool]:
    """`has_slipped` in steps."""
    if (yield from _finding_samples_to_skip(frame, receivers)) is not None:
        return True
    yield
    if _has_loop_seam(frame):
        return True
    yield
    return earlier is not None and _is_shifted(frame, earlier)


def _finding_samples_to_skip(frame: np.ndarray, receivers: int) -> Steps[int | None]:
    loops, _, samples = frame.shape
    order = min(_SAMPLE_ORDER, samples // 4)
    seam = (yield from _sample_seam(frame, order)) if order > 1 and loops > 2 else None
    if seam is None or not _is_whole(frame):
        return None
    # The bytes go on in the next receiver, or in the next chirp if the receivers are interleaved.
    # Chirps that are twice as long as the settings say would break in the middle either way.
    if finished(_sample_seam(np.roll(frame, -seam)[:-1], order)) is None:
        return seam
    by_receiver = np.roll(frame.reshape(-1, receivers, samples).swapaxes(0, 1), -seam)
    interleaved = by_receiver.swapaxes(0, 1).reshape(frame.shape)
    if finished(_sample_seam(interleaved[:-1], order)) is None:
        return seam * receivers
    return None


def _sample_seam(frame: np.ndarray, order: int) -> Steps[int | None]:
    """The first sample after a break that all chirps share, if there is one.

    It is looked for in the strongest Doppler bins, which gather weak echoes. A burst is a break
    too, so loud chirps are left out, and both halves of the frame must break at one sample.
    """
    loops, _, samples = frame.shape
    some = frame[: loops // 2 * 2, :_MOST_CHANNELS]
    some = some - some.mean(2, keepdims=True)
    peaks = power_of(some).max(2, keepdims=True)
    usual = np.quantile(peaks, 0.25, axis=0) + np.float32(1e-20)
    some *= (peaks < _HIT**2 * usual) / np.sqrt(usual)
    by_speed = scipy.fft.fft(some.reshape(2, loops // 2, -1, samples), axis=1)
    strongest = np.argsort(-energy(by_speed).sum((0, 2)))[:_STRONGEST_SPEEDS]
    halves = by_speed[:, strongest].reshape(2, -1, samples).astype(complex)
    # A predictor has no errors for its first samples, so it runs from both ends.
    for rows, is_reversed in (halves, False), (halves[..., ::-1], True):
        yield
        first, second = map(_first_break, _errors(rows, order))
        if first is not None and second is not None and abs(first - second) <= 1:
            place = order + min(first, second)
            return samples - place if is_reversed else place
    return None


def _first_break(errors: np.ndarray) -> int | None:
    """A break spoils the predictions of the next few samples, so the first of those counts."""
    limit, errors = _SAMPLE_SEAM * np.median(errors), errors[:-_SETTLING_SAMPLES]
    if errors.max() > limit > errors[:_SETTLING_SAMPLES].max():
        return int(np.argmax(errors > max(limit, errors.max() / _SAMPLE_SEAM)))
    return None


def _has_loop_seam(frame: np.ndarray) -> bool:
    """Whether what moves jumps at one loop, which interference has not hit."""
    loops, channels, samples = frame.shape
    frame = frame[:, :: -(-channels // _MOST_CHANNELS)]
    if loops < 5 * _LOOP_ORDER or samples < 2 * _MOVING_BINS or not _is_whole(frame):
        return False
    spectra = scipy.fft.fft(frame * hann(samples))
    changes = power_of(spectra - spectra.mean(0))
    moving = np.argsort(-np.sort(changes.sum(1), 0)[loops // 2])[:_MOVING_BINS]
    errors = _errors(spectra[..., moving].T.astype(complex), _LOOP_ORDER)
    errors = (errors / (np.median(errors, 1, keepdims=True) + 1e-300)).mean(0)
    if errors.max() < _LOOP_SEAM or errors[0] > _LOOP_SEAM:  # a real first chirp may be uneven
        return False
    # A hit adds power to its chirp, and a seam only turns the phases.
    seam = _LOOP_ORDER + int(np.argmax(errors > _LOOP_SEAM))
    quiet, loud = np.median(changes, 2), changes[..., moving].sum(2)
    is_hit = (quiet[seam - _LOOP_ORDER : seam + 1] > _HIT * np.median(quiet, 0)).any()
    return not is_hit and not (loud[seam] > _HIT**2 * np.quantile(loud, 0.75, axis=0)).any()


def _errors(series: np.ndarray, order: int) -> np.ndarray:
    """`[G, N - order]`: the power by which each value of `[G, R, N]` misses its linear prediction.

    The R rows of each group share one predictor, which is fitted without its worst places.
    """
    windows = np.lib.stride_tricks.sliding_window_view(series, order + 1, axis=2)
    weights = np.ones((len(series), 1, windows.shape[2], 1))
    for _ in range(2):
        rows = (windows * weights).reshape(len(series), -1, order + 1)
        gram = rows.conj().swapaxes(1, 2) @ rows
        loading = 1e-9 * gram[:, :1, :1].real * np.eye(order) + 1e-300 * np.eye(order)
        predictor = np.linalg.solve(gram[:, :-1, :-1] + loading, gram[:, :-1, -1:])
        missed = windows[..., -1] - (windows[..., :-1] @ predictor[:, None])[..., 0]
        errors = power_of(missed).sum(1)
        weights = (errors <= np.sort(errors, 1)[:, -order - 1, None])[:, None, :, None]
    return errors


def _is_shifted(frame: np.ndarray, earlier: np.ndarray) -> bool:
    """Whether the still echoes lie whole receivers or chirps further along than before."""
    still = [one.mean(0) - one.mean((0, 2))[:, None] for one in (frame, earlier)]
    now, then = (scipy.fft.fft2(one * hann(frame.shape[2])) for one in still)
    by_shift = np.abs(scipy.fft.ifft((now * then.conj()).sum(1), norm="forward"))
    whole = np.linalg.norm(now) * np.linalg.norm(then)
    return bool(by_shift.max() > max(_SAME_SCENE * whole, _SHIFT_GAIN * by_shift[0]))


def _is_whole(frame: np.ndarray) -> bool:
    """Whether no packet was filled with zeros. One would fill at least half of some chirp."""
    return bool(np.count_nonzero(frame, axis=-1).min() > frame.shape[-1] // 2)
