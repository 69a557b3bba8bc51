"""The faulty channels of one frame.

A frame is first searched without the faults of its recording's `Baseline`. It is then asked whether
one of those channels works again, and whether another one has failed. So its verdict depends only
on the baseline and on the frame itself.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from keras_cadmm.radar.inspection import faults as rule
from keras_cadmm.radar.inspection.faults import Faults
from keras_cadmm.radar.processing.cfar import gamma_quantile
from keras_cadmm.radar.processing.finders import bare_peaks
from keras_cadmm.radar.processing.maps import RangeDopplerMap
from keras_cadmm.radar.processing.search import CellSearches, FrameCells

_NOISE_CELLS = 2048  # of the map, which the windows make 1,024 independent ones
_ECHO_CELLS = 32  # the strongest, which is plenty to tell an echo from none
_NOISY_WITHOUT_ECHOES = 10  # times the usual noise; less may be a sound channel with more gain
_USUAL_MARGIN = 1.5  # over the spreads of the first sound frames, before a frame is examined
# Two targets that cancel in a channel give any spread, which must not hide a later outage. With
# this limit, an outage is examined if the echoes are 16 dB over the noise.
_MOST_USUAL_ECHO_SPREAD = 2 * rule.DEAD_IN_NOISE
# A channel that was left out is looked at in every frame, so with fewer cells.
_QUICK_NOISE_CELLS = 256
_QUICK_ECHO_CELLS = 8
_FALSE_RECOVERY_RATE = 1e-6  # of a dead channel's frames
_RECOVERED_RATIO = rule.DEAD_RATIO / 3  # so that a channel near that limit does not come and go


class Spreads(NamedTuple):
    """The greatest power of a channel over the least: of the noise, and of the echoes."""

    noise: float
    echo: float


_SOUND_SPREADS = Spreads(noise=rule.NOISY_RATIO, echo=rule.DEAD_IN_NOISE / 2)  # no fault has less


class FrameVerdict(NamedTuple):
    """What one frame says. Without echoes or faults it says nothing, and so has no vote."""

    faults: Faults
    spreads: Spreads
    has_vote: bool


@dataclass(frozen=True)
class Baseline:
    """What a recording's channels are usually like.

    Attributes:
        faults: Those of most frames. They also hold in a frame that is too empty to show them.
        spreads: A frame that stays within these is not examined for other faults, which saves
            most of the time.
    """

    faults: Faults = field(default_factory=dict)
    spreads: Spreads = _SOUND_SPREADS

    def widened(self, verdict: FrameVerdict) -> Baseline:
        """The baseline with room for this frame's spreads, if it has shown no new fault."""
        if not verdict.faults.keys() <= self.faults.keys():
            return self
        wider = np.maximum(self.spreads, np.multiply(_USUAL_MARGIN, verdict.spreads))
        noise, echo = wider.tolist()
        return replace(self, spreads=Spreads(noise, min(echo, _MOST_USUAL_ECHO_SPREAD)))

    def voted(self, votes: Sequence[Faults], voters: int) -> Baseline:
        """The baseline with the faults that over half of so many frames have."""
        counts = Counter(fault for faults in votes for fault in faults.items())
        standing = dict(sorted(fault for fault, count in counts.items() if 2 * count > voters))
        return replace(self, faults=standing)


def on_working_channels(
    number: int,
    frame: np.ndarray,
    searches: CellSearches,
    baseline: Baseline,
    is_examined: bool = False,
) -> tuple[FrameCells, FrameVerdict]:
    """The frame's cells on the channels that work in it, and the verdict on all its channels."""
    cells = searches.without(baseline.faults)(number, frame)
    verdict = verdict_on(cells, baseline, is_examined)
    if verdict.faults.keys() != baseline.faults.keys():
        cells = searches.without(verdict.faults)(number, frame)
    return cells, verdict


def verdict_on(cells: FrameCells, baseline: Baseline, is_examined: bool = False) -> FrameVerdict:
    """Judge a frame. If `is_examined`, it is examined even if its spreads are as usual."""
    spreads = _spreads(cells)
    faults = _lasting(baseline.faults, cells) if baseline.faults else {}
    if (
        is_examined
        or spreads.noise > baseline.spreads.noise
        or spreads.echo > baseline.spreads.echo
    ):
        faults = dict(sorted((_examined(cells) | faults).items()))
    return FrameVerdict(faults, spreads, bool(faults or len(cells.echoes)))


def _spreads(cells: FrameCells) -> Spreads:
    sizes = np.abs(cells.echoes.snapshots).sum(0).tolist()
    size_spread = min(max(sizes) / (min(sizes) + 1e-300), 1e30)
    return Spreads(cells.rd_map.noise_spread, size_spread**2)


def _examined(cells: FrameCells) -> Faults:
    """The faults of the channels that the frame was searched on."""
    rd_map, correction = cells.rd_map, cells.correction
    channels = rd_map.channels.used
    groups = rule.AntennaGroups(channels, rd_map.channels.receivers)
    noise = rd_map.cube.noise(_NOISE_CELLS)[: len(channels)]
    is_zero = noise == 0
    if is_zero.all():
        return {}
    is_loud = rule.loud_groups(noise, min(rd_map.power.size, _NOISE_CELLS // 2), groups)
    is_quiet = ~groups.channels_of(is_loud)

    # The loud channels could hide the echoes, so the peaks are found without them.
    peaks = bare_peaks(_map_of(rd_map, is_quiet)).strongest(_ECHO_CELLS)
    if not len(peaks):
        upper_median = np.quantile(noise, 0.5, method="higher")
        return rule.named(channels, is_zero, noise > _NOISY_WITHOUT_ECHOES * upper_median)
    rows, bins = rd_map.rows_of(peaks), peaks.range_bin
    peaks = rd_map.echoes(rows, bins, rd_map.offsets(rows, bins))

    power = np.square(np.abs(peaks.snapshots), dtype=float)
    weights = 1 / np.maximum(power[:, is_quiet].mean(1), 1e-300)  # the strongest must not decide
    weights /= weights.sum()
    levels = rule.Levels(weights @ power - noise, noise, float(np.linalg.norm(weights)))
    is_dead, is_noisy = rule.dead_and_noisy(levels, is_loud, groups, correction.gains)
    seems_dead = is_dead & ~is_zero
    if seems_dead.any() and rule.are_nulls(correction(peaks), correction.array, is_dead):
        is_dead[:] = False
    return rule.named(channels, is_dead | is_zero, is_noisy)


def _map_of(rd_map: RangeDopplerMap, is_kept: np.ndarray) -> RangeDopplerMap:
    """The map of the same frame on some of its used channels."""
    if is_kept.all():
        return rd_map
    channels = replace(rd_map.channels, used=np.array(rd_map.channels.used)[is_kept].tolist())
    settings = replace(rd_map.settings, channels=channels, beat_offsets=None)
    return RangeDopplerMap(rd_map.frame, settings)


def _lasting(faults: Faults, cells: FrameCells) -> Faults:
    """These faults, without those of the channels that clearly work in this frame."""
    rd_map, channels = cells.rd_map, cells.rd_map.channels
    sound = [channel for channel in channels.used if channel not in faults]
    noise = np.zeros(channels.width)
    noise[channels.transformed] = rd_map.cube.noise(_QUICK_NOISE_CELLS)
    usual_noise = rule.usual_level(noise[sound])
    is_quiet = noise < rule.QUIET_RATIO * usual_noise
    has_echo = has_usual_snr = np.zeros(channels.width, bool)

    strongest = np.argsort(-cells.echoes.power)[:_QUICK_ECHO_CELLS]
    if len(strongest) and sound:
        rows, bins = rd_map.rows_of(cells.echoes)[strongest], cells.echoes.range_bin[strongest]
        values = channels.by_number(rd_map.cube.at(rows, bins), cells.echoes.doppler[strongest])
        power = np.square(np.abs(values), dtype=float).mean(0)
        echo, sound_echo = power - noise, power[sound].mean() - usual_noise
        most_noise = noise * gamma_quantile(len(rows), _FALSE_RECOVERY_RATE) / len(rows)
        has_echo = (power > most_noise) & (_RECOVERED_RATIO * echo > sound_echo)
        has_usual_snr = has_echo & (2 * echo * usual_noise > sound_echo * noise)

    works = {rule.DEAD: has_usual_snr | (has_echo & is_quiet), rule.NOISY: has_usual_snr | is_quiet}
    return {channel: fault for channel, fault in faults.items() if not works[fault][channel]}
