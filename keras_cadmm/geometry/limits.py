"""The limits and units that all kinds of array share."""

MAX_CHANNELS = 1024
MAX_TARGETS = 16
SPEED_OF_LIGHT = 299_792_458.0


def most_targets_of(distinct: int, angles: int) -> int:
    """In one snapshot of so many different positions.

    A target takes two of the snapshot's real numbers for its amplitude, and one for each angle.
    """
    resolved = distinct // 2 if angles == 1 else 3 * distinct // 8
    return min(resolved, max(8, distinct // 3 + 2), MAX_TARGETS)
