"""The one rule for channels that are dead or noisy.

A dead channel lacks the echoes that the others have. A noisy one has more noise, but no more echo.
One that is only weak, or strong, has the same echoes over its noise, or at least clear ones.
`frame_faults` and `snapshot_faults` measure the levels that this rule judges.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_cadmm.description.radar import Radar
from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.geometry.array import check_array
from keras_cadmm.geometry.manifold import unit
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.plane_waves import MOST_BOARD_RESIDUAL, pair_residual

DEAD = "dead"
NOISY = "noisy"
Faults = dict[int, str]  # one of those two, by the channel's number in the recording

# These are ratios of powers, between one channel and the usual one.
NOISY_RATIO = 3  # from there on, a receiver's noise gives a false point in every few frames
QUIET_RATIO = 2  # below this a channel's noise is sound, whatever its antenna's other channels have
DEAD_RATIO = 300  # cross-talk can leave so much of the others' echo
DEAD_IN_NOISE = 20  # so far below the others, an echo that the noise hides is missing

_DEVIATIONS = 3  # of a level's estimate, by which it must pass a limit
_SAME_PATTERN = 0.85  # of the energy; two cells at 15 dB share 0.94 on average, despite the noise
# A channel spoils the fit of two waves if they leave so many times more with it than without it,
# and so much more. On eight channels, that holds for 77% of the dead ones beside two targets on a
# board with errors of 5 degrees, and for at most 0.3% of the nulls of two to five targets.
_SPOILED_RATIO = 5
_SPOILED_MARGIN = 0.005
_CHANNELS_FOR_A_PAIR = 6  # with five working channels, up to 3% of the nulls pass for dead


class AntennaGroups:
    """The channels that fail together: each receiver's, each transmitter's, and each alone."""

    def __init__(self, channels: Sequence[int], receivers: int) -> None:
        transmitter, receiver = np.divmod(channels, receivers)
        kinds = receiver, transmitter, np.arange(len(channels))
        self.members = np.concatenate([np.unique(kind)[:, None] == kind for kind in kinds])
        self.sizes = self.members.sum(1)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Each group's mean of these values `[M]`."""
        return self.members @ values / self.sizes

    def channels_of(self, is_chosen: np.ndarray) -> np.ndarray:
        """`[M]`: which channels belong to one of the chosen groups."""
        return self.members[is_chosen].any(0)


class Levels(NamedTuple):
    """The power of the echoes and of the noise in each channel, `[M]` each.

    Attributes:
        scatter: The standard deviation of an `echo` that is 0, as a share of the `noise`.
    """

    echo: np.ndarray
    noise: np.ndarray
    scatter: float


def loud_groups(noise: np.ndarray, cells: int, groups: AntennaGroups) -> np.ndarray:
    """Which groups have far more noise than the usual channel. Each was measured in `cells`."""
    usual = usual_level(noise)
    margin = np.exp(_DEVIATIONS**2 / np.sqrt(groups.sizes * cells))
    has_quiet_channel = (groups.members & (noise < QUIET_RATIO * usual)).any(1)
    return (groups.mean(noise) > NOISY_RATIO * margin * usual) & ~has_quiet_channel


def dead_and_noisy(
    levels: Levels, is_loud: np.ndarray, groups: AntennaGroups, gains: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Which channels are dead, and which are noisy. `is_loud` is the result of `loud_groups`."""
    is_quiet = ~groups.channels_of(is_loud)
    echo, noise = groups.mean(levels.echo), groups.mean(levels.noise)
    doubt = _DEVIATIONS * levels.scatter * noise / np.sqrt(groups.sizes)
    # The upper quartile is a sound channel's, even if half of the channels are dead.
    sound_echo = np.quantile(levels.echo[is_quiet], 0.75, method="higher")
    is_missing = (echo < doubt) & (DEAD_IN_NOISE * (echo + doubt) < sound_echo)

    calibrated = levels.echo if gains is None else levels.echo / np.square(np.abs(gains))
    is_faint = DEAD_RATIO * groups.mean(calibrated) < np.quantile(calibrated[is_quiet], 0.75)
    is_faint &= DEAD_IN_NOISE * doubt < sound_echo

    has_half_the_snr = 2 * echo * usual_level(levels.noise) < sound_echo * noise
    is_dead = groups.channels_of((is_missing | is_faint) & ~is_loud) & is_quiet
    return is_dead, groups.channels_of(is_loud & has_half_the_snr)


def are_nulls(cells: Echoes, array: AnyArray, is_dead: np.ndarray) -> bool:
    """Whether the targets of these corrected cells may cancel in the channels that seem dead.

    Two equal targets in one cell do that, and so does their double bounce, with the same pattern.
    Cells with different patterns hardly ever cancel in the same channels.
    """
    patterns = unit(cells.aligned)
    if np.square(np.abs(patterns @ patterns[0].conj())).min() < _SAME_PATTERN:
        return False
    # Any one wave with a dead row is also two waves at its azimuth, so their fit proves nothing.
    is_planar = array.is_lattice and array.axes == 2
    if len(cells) > 1 and is_planar and not np.ptp(check_array(array).lattice[~is_dead, 1]):
        return False
    if array.max_targets <= 2:
        return True
    if _spoil_a_pair(cells.aligned[0], array, is_dead):
        return False
    sizes = np.abs(cells.aligned[0, ~is_dead])
    unevenness = sizes.var() / np.square(sizes).mean()
    if unevenness > MOST_BOARD_RESIDUAL:  # the cell holds several targets, perhaps over two
        return True
    # A board's errors make the other channels uneven too, and its phases add twice as much.
    board_residual = min(3 * unevenness + 0.01, MOST_BOARD_RESIDUAL)
    return bool(pair_residual(cells.aligned[0], array) - cells.noise_share[0] < board_residual)


def _spoil_a_pair(y: np.ndarray, array: AnyArray, is_dead: np.ndarray) -> bool:
    """Whether two waves explain this snapshot only without the channels that seem dead."""
    if np.count_nonzero(~is_dead) < _CHANNELS_FOR_A_PAIR:
        return False
    without_them = pair_residual(y, array, missing=is_dead)
    return bool(pair_residual(y, array) > _SPOILED_RATIO * without_them + _SPOILED_MARGIN)


def usual_level(levels: np.ndarray) -> float:
    """The lower median of the channels that are not all zeros, or 0 if there is none."""
    live = np.sort(levels[levels > 0])
    return float(live[(len(live) - 1) // 2]) if len(live) else 0.0


def named(channels: Sequence[int], is_dead: np.ndarray, is_noisy: np.ndarray) -> Faults:
    """The faults of these channels, by their numbers."""
    return {
        channels[place]: DEAD if is_dead[place] else NOISY
        for place in np.argsort(channels).tolist()
        if is_dead[place] or is_noisy[place]
    }


def in_words(faults: Faults, radar: Radar) -> str:
    """The faults as whole antennas, such as "receiver RX1 (channels 0, 4, 8) is dead"."""
    capture, used = radar.capture, np.array(radar.channels)
    turn, receiver = np.divmod(used, radar.receivers)
    antennas = [
        ("receiver RX", receiver, capture and capture.enabled_receivers),
        ("transmitter TX", turn, radar.sending_order or (capture and capture.sending_order)),
    ]
    parts, unnamed = [], dict(faults)
    for kind, of_channel, names in antennas:
        for antenna in np.unique(of_channel).tolist():
            group = used[of_channel == antenna].tolist()
            if not set(group) <= faults.keys() or unnamed.keys().isdisjoint(group):
                continue
            own_faults = [unnamed.pop(channel) for channel in group if channel in unnamed]
            name = names[antenna] if names and antenna < len(names) else antenna + 1
            listed = f"channel{'s' if len(group) > 1 else ''} {', '.join(map(str, group))}"
            parts.append(f"{kind}{name} ({listed}) is {own_faults[0]}")
    parts += [f"channel {channel} is {fault}" for channel, fault in unnamed.items()]
    return ", and ".join(parts)


def consequence(faults: Faults, whole: Radar, working: Radar) -> str:
    """A sentence on what becomes of the angles, if `working` is used in place of `whole`."""
    if not faults.keys().isdisjoint(working.channels):
        return "Too few channels work, so the angles are wrong."
    if working.array.axes < whole.array.axes:
        return "Those channels are left out. The others give no elevation."
    return "Those channels are left out, and the angles come from the others."
