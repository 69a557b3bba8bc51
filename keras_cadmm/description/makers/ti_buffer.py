"""How many chirps TI's demos buffer if the chirp threshold in `adcbufCfg` is 0."""

from typing import NamedTuple

_BUFFER_BYTES, _USUAL_BLOCK = 32_768, 8


class Blocks(NamedTuple):
    """The chirps of a block in mmWave SDK 2 and in SDK 3."""

    sdk_2: int
    sdk_3: int


def demo_blocks(chirps: int, receivers: int, samples: int, is_real: bool) -> Blocks:
    """As many as fit in the buffer, and divide the frame's `chirps`.

    SDK 2 takes at most 8. SDK 3 does so only if the whole frame would fit.
    """
    row_bytes = -(-samples * (2 if is_real else 4) // 16) * 16
    most = _BUFFER_BYTES // (row_bytes * receivers)
    usual, fitting = (
        next((n for n in range(limit, 0, -1) if chirps % n == 0), 1)
        for limit in (min(most, _USUAL_BLOCK), most)
    )
    return Blocks(usual, usual if most >= chirps else fitting)
