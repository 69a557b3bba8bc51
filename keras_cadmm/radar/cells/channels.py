"""Channels that are dead or noisy.

A dead one lacks the echoes that the others have. A noisy one has more noise, but no more echo.
One that is only weak, or strong, has the same echoes over its noise, or at least clear ones.
"""

import operator
from collections import Counter, deque
from dataclasses import replace

import numpy as np

from keras_cadmm.description.radar import Radar
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.maps import Map
from keras_cadmm.radar.cells.plane_waves import pair_residual
from keras_cadmm.radar.cells.preparing import prepared
from keras_cadmm.radar.cells.shadows import MOST_LEFT

DEAD, NOISY = "dead", "noisy"
_NOISY_RATIO = 3  # from there on, a receiver's noise gives a false point in every few frames
_NOISY_WITHOUT_ECHOES = 10
_DEAD_RATIO = 300  # cross-talk can leave so much of the others' echo
_DEAD_IN_NOISE = 20  # so far below the others, an echo that the noise hides is missing
_DEVIATIONS, _CELLS = 3, 32
_ENOUGH_CELLS = 2  # to rule out two targets that cancel in some channels
_JUDGED_FRAMES = 8

Faults = dict[int, str]  # by the channel's number in the frame


class ChannelWatch:
    """Judges frames. A fault of most of the last few stands, and holds for frames without echoes.

    Attributes:
        standing: Those faults.
    """

    def __init__(self) -> None:
        self.standing: Faults = {}
        self._verdicts: deque[Faults] = deque(maxlen=_JUDGED_FRAMES)
        self._frames, self._sound_spreads = 0, [_NOISY_RATIO, _DEAD_IN_NOISE / 2]

    def judge(self, echoes: Echoes, found: Map) -> Faults:
        """Faults beyond the standing ones. After the first frames, only a change is examined."""
        self._frames += 1
        echo = np.abs(echoes.snapshots).sum(0).tolist()
        spreads = found.noise_spread, min(max(echo) / (min(echo) + 1e-300), 1e30) ** 2
        is_first = self._frames <= _JUDGED_FRAMES
        is_examined = is_first or any(map(operator.gt, spreads, self._sound_spreads))
        faults = faults_of(found) if is_examined else {}
        if is_first and not faults:
            self._sound_spreads = np.maximum(
                self._sound_spreads, np.multiply(1.5, spreads)
            ).tolist()
        if faults or len(echoes):
            self._verdicts.append(faults)
        if faults and len(self._verdicts) == _JUDGED_FRAMES:
            self.settle()
        return faults

    def settle(self) -> None:
        counts = Counter(fault for verdict in self._verdicts for fault in verdict.items())
        if agreed := [f for f, count in counts.items() if 2 * count > len(self._verdicts)]:
            self.standing = self.standing | dict(agreed)
            self._verdicts.clear()


def faults_of(found: Map) -> Faults:
    channels, noise = np.array(found.channels), found.cube.noise()
    groups = _groups(found)

    def pooled(values: np.ndarray) -> np.ndarray:
        return groups @ values / groups.sum(1)

    def members(is_faulty: np.ndarray) -> np.ndarray:
        return groups[is_faulty].any(0)

    if not (is_live := noise > 0).any():
        return {}
    # The estimates scatter, the more so in a small frame.
    margin = np.exp(_DEVIATIONS**2 / np.sqrt(groups.sum(1) * min(found.power.size, 1024)))
    usual = np.quantile(noise[is_live], 0.5, method="lower")
    is_loud = pooled(noise) > _NOISY_RATIO * margin * usual
    is_loud &= ~(groups & (noise < 2 * usual)).any(1)
    quiet, cells = ~members(is_loud), found
    if not quiet.all():
        detector = replace(found.detector, channels=channels[quiet].tolist(), beat_offsets=None)
        cells = Map(found.frame, detector)
    strong = cells.echoes(*cells.peaks()).strongest(_CELLS)
    if not len(strong):
        usual = np.quantile(noise, 0.5, method="higher")
        return _named(channels, ~is_live, noise > _NOISY_WITHOUT_ECHOES * usual)

    strong = found.echoes(cells.rows_of(strong), strong.range_bin)
    power = np.square(np.abs(strong.snapshots), dtype=float)
    # The strongest cell alone must not decide.
    weights = 1 / np.maximum(power[:, quiet].mean(1), 1e-300)
    echo = weights @ power / weights.sum() - noise
    doubt = _DEVIATIONS * pooled(noise) * np.linalg.norm(weights) / weights.sum()
    doubt /= np.sqrt(groups.sum(1))
    gains = 1 if found.detector.gains is None else np.square(np.abs(found.detector.gains))
    best = np.quantile(echo[quiet], 0.75, method="higher")
    is_missing = (pooled(echo) < doubt) & (_DEAD_IN_NOISE * (pooled(echo) + doubt) < best)
    calibrated = echo / gains
    is_faint = _DEAD_RATIO * pooled(calibrated) < np.quantile(calibrated[quiet], 0.75)
    is_dead = members((is_missing | is_faint & (_DEAD_IN_NOISE * doubt < best)) & ~is_loud) & quiet
    if is_dead.any() and len(strong) < _ENOUGH_CELLS and _are_nulls(strong, found, is_dead):
        is_dead[:] = False
    is_noisy = members(is_loud & (pooled(echo) / pooled(noise + 1e-300) < best / usual / 2))
    return _named(channels, is_dead | ~is_live, is_noisy)


def in_words(faults: Faults, radar: Radar) -> str:
    """Such as "Receiver RX1 (channels 0, 4, 8) is dead"."""
    turns, capture, used = radar.transmitters, radar.capture, np.array(radar.channels)
    turn, receiver = np.divmod(used, radar.width // turns)
    senders = radar.sending_order or (capture and capture.sending_order)
    receivers = capture and capture.enabled_receivers
    kinds = [("receiver RX", receiver, receivers), ("transmitter TX", turn, senders)]
    parts, left = [], dict(faults)
    for kind, numbers, names in kinds:
        for number in np.unique(numbers).tolist():
            group = used[numbers == number].tolist()
            if {*group} <= faults.keys() and (own := [left.pop(c) for c in group if c in left]):
                name = names[number] if names and number < len(names) else number + 1
                listed = f"channel{'s' * (len(group) > 1)} {', '.join(map(str, group))}"
                parts.append(f"{kind}{name} ({listed}) is {own[0]}")
    return ", and ".join(parts + [f"channel {number} is {fault}" for number, fault in left.items()])


def _groups(found: Map) -> np.ndarray:
    """`[groups, channels]`: each receiver's, each transmitter's, and each channel alone."""
    turn, receiver = np.divmod(found.channels, found.width // found.detector.transmitters)
    kinds = receiver, turn, np.arange(len(turn))
    return np.concatenate([np.unique(kind)[:, None] == kind for kind in kinds])


def _are_nulls(strong: Echoes, found: Map, is_dead: np.ndarray) -> bool:
    """Whether two targets explain the cells about as well with those channels as without."""
    detector, array = found.detector, found.detector.array
    if array is None or array.max_targets <= 2:
        return True
    y = prepared(strong, array, detector.gains, detector, len(found.power)).aligned
    left = np.maximum(pair_residual(y, array) - strong.noise / strong.power, 0)
    sizes = np.abs(y[:, ~is_dead])
    uneven = sizes.var(1) / np.square(sizes).mean(1)
    return bool((left < np.minimum(3 * uneven + 0.01, MOST_LEFT)).all() or uneven.min() > MOST_LEFT)


def _named(channels: np.ndarray, is_dead: np.ndarray, is_noisy: np.ndarray) -> Faults:
    dead, noisy = channels[is_dead].tolist(), channels[is_noisy].tolist()
    return dict(sorted((dict.fromkeys(noisy, NOISY) | dict.fromkeys(dead, DEAD)).items()))
