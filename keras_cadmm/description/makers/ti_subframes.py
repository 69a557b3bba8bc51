"""TI's subframes and bursts, and which of them are read as frames."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from keras_cadmm.description.makers import CannotFollow, Settings
from keras_cadmm.description.makers.ti_frames import Device, Slot
from keras_cadmm.errors import option

_MOST_BURSTS = 4096
_OUTSIDE_TRIGGER = 2


@dataclass(frozen=True)
class Subframe:
    """Bursts, each of which loops through some chirps. A plain frame is one subframe of one burst.

    Attributes:
        first, count: The chirps of the first burst. The next burst's begin `shift` chirps later.
        period_s: None or 0 if it is not known, as with an outside trigger.
        repeats: How often the bursts are sent.
        profile: The one that all its chirps are forced to have.
        is_streamed: Its samples are in the capture.
    """

    device: Device
    first: float
    count: float
    loops: float
    period_s: float | None
    burst_period_s: float = 0.0
    shift: float = 0
    bursts: float = 1
    repeats: float = 1
    profile: int | None = None
    is_streamed: bool = True

    def samples(self) -> int:
        """Of each receiver, in the capture."""
        once = sum(p.samples for slots in self._loops() for p in self.device.profiles_of(slots))
        return int(once * self.loops * self.repeats) * self.is_streamed

    def frames(self) -> Settings:
        first, *others = (self.device.frame(slots, self.loops) for slots in self._loops())
        if not all(_are_alike(first, other) for other in others):
            raise CannotFollow("bursts that differ within a subframe. Give each its own subframe")
        return in_bursts(first, int(self.bursts * self.repeats), self.burst_period_s)

    def _loops(self) -> list[list[Slot]]:
        if not 1 <= self.bursts * self.repeats <= _MOST_BURSTS or self.bursts < 1:
            raise CannotFollow(f"a subframe of {self.bursts:g} bursts, {self.repeats:g} times")
        firsts = (self.first + burst * self.shift for burst in range(int(self.bursts)))
        return [self.device.loop(first, first + self.count - 1, self.profile) for first in firsts]


def known_period_s(period_ms: float, trigger: float | None) -> float | None:
    """With an outside trigger, the period in the settings does not say when frames start."""
    return None if trigger == _OUTSIDE_TRIGGER else 1e-3 * period_ms


def in_bursts(burst: Settings, count: int, period_s: float) -> Settings:
    """Bursts are one frame if they sample a target's motion evenly. Otherwise each is a frame."""
    assert burst.chirp is not None and burst.capture is not None
    loops, loop_s = (
        burst.capture["chirps"],
        burst.capture["transmitters"] * burst.chirp["chirp_period_s"],
    )
    if not 1 <= count <= _MOST_BURSTS:
        raise CannotFollow(f"{count} bursts, where a device has 1 to {_MOST_BURSTS}")
    if count == 1 or math.isclose(period_s, loops * loop_s, rel_tol=1e-3):
        return burst.changed(capture={"chirps": loops * count})
    if loops == 1:
        return burst.changed({"loop_period_s": period_s}, {"chirps": count})
    return burst.changed({"frame_starts_s": (period_s * np.arange(count)).tolist()}).noting(
        f"Each of the {count} bursts of {loops} loops is read as a frame, since the pauses between "
        "them would blur the speeds."
    )


def read_subframes(subframes: Sequence[Subframe], number: int | None) -> Settings:
    """The frames of subframe `number`; by default of all if they are alike, or of the first."""
    streamed = [n for n, subframe in enumerate(subframes) if subframe.is_streamed]
    if number is not None:
        check_subframe(number, len(subframes))
    chosen = streamed if number is None else [number]
    found = subframes[chosen[0]].frames()
    if not all(_has_frames(subframes[n], found) for n in chosen[1:]):
        chosen = chosen[:1]
        found = found.noting(
            f"The {len(subframes)} subframes differ, so only subframe {chosen[0]} is read. "
            f"{option('subframe')} chooses another, from 0 to {len(subframes) - 1}."
        )
    assert found.chirp is not None
    periods = [subframe.period_s or 0.0 for subframe in subframes]
    own = found.chirp.get("frame_starts_s", [0.0])
    starts = [sum(periods[:n]) + start for n in chosen for start in own]
    timing = {
        "frame_period_s": sum(periods) if min(periods) > 0 else None,
        "frame_starts_s": starts if any(starts) else None,
    }
    skipped = [
        sum(subframe.samples() for subframe in part)
        for part in (subframes[: chosen[0]], subframes[chosen[-1] + 1 :])
    ]
    place = {"skipped_samples": skipped, "frames_in_a_row": len(starts)} if any(skipped) else {}
    unreadable = f"lvdsStreamCfg: subframe {number} is not streamed. Choose another"
    return found.changed(
        timing,
        place,
        subframe=chosen[0] if len(chosen) == 1 else None,
        subframes=len(subframes),
        unreadable=found.unreadable if chosen[0] in streamed else unreadable,
    )


def check_subframe(number: int, count: int) -> None:
    if number >= count:
        wanted = f"0 to {count - 1}" if count > 1 else "only 0"
        raise CannotFollow(f"{option('subframe', number)}, where the subframes are {wanted}")


def _has_frames(subframe: Subframe, frames: Settings) -> bool:
    with suppress(CannotFollow):
        return _are_alike(subframe.frames(), frames)
    return False


def _are_alike(one: Settings, other: Settings) -> bool:
    return (one.chirp, one.capture, one.usable_turns) == (
        other.chirp,
        other.capture,
        other.usable_turns,
    )
