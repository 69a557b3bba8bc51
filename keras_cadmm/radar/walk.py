"""The walk through a recording: each frame is searched, inspected, and made into its product."""

from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import NamedTuple, TypeVar

import numpy as np

from keras_cadmm.description.radar import Radar
from keras_cadmm.errors import option
from keras_cadmm.radar.captures.frames import FrameFile, Frames, Numbered
from keras_cadmm.radar.captures.notices import FrameNotices
from keras_cadmm.radar.inspection.faults import consequence, in_words
from keras_cadmm.radar.inspection.live import LiveInspector
from keras_cadmm.radar.inspection.measuring import Inspection, InspectionSettings
from keras_cadmm.radar.inspection.stored import StoredInspector
from keras_cadmm.radar.processing.clipping import clipped_share
from keras_cadmm.radar.processing.cube import NotFinite
from keras_cadmm.radar.processing.ego_motion import EgoMotion
from keras_cadmm.radar.processing.maps import RangeDopplerMap
from keras_cadmm.radar.processing.range_gate import RangeGate
from keras_cadmm.radar.processing.search import CellSearches, FrameCells

Product = TypeVar("Product")

# Float32 ends at 1e-38, and a map's noise may lie 100 dB below its top, which must exceed this.
_SMALLEST_POWER = 1e-27


class InspectedFrame(NamedTuple):
    """All that a frame's points or its image are made from.

    Attributes:
        ego_velocity: As that of `Points`.
    """

    number: int
    cells: FrameCells
    inspection: Inspection
    ego_velocity: np.ndarray


def inspected_frames(
    frames: Frames,
    chosen: Numbered,
    searches: CellSearches,
    gate: RangeGate,
    settings: InspectionSettings,
    nothing: str,
) -> Generator[InspectedFrame, None, None]:
    """Search and inspect the chosen frames, each when it is asked for, and give their notices.

    Args:
        nothing: How a notice says that a frame has no result.
    """
    notices, whole, ego = frames.notices, searches.whole.radar, searches.options.ego_motion
    with notices.summed(waiting=isinstance(frames, FrameFile)):
        inspector: StoredInspector | LiveInspector
        if isinstance(frames, FrameFile):
            inspector = StoredInspector(frames, searches, gate, settings)
        else:
            inspector = LiveInspector(searches, gate, settings)
        for number, frame in chosen:
            try:
                cells, faults = inspector.search(number, frame)
            except NotFinite:
                cause = "too large for float32" if np.isfinite(frame).all() else "NaN or Inf"
                notices.add(number, f"some samples are {cause}, so {nothing}.")
                cells, faults = searches.whole(number, np.zeros_like(frame)), {}
            _note_bad_samples(notices, number, cells.rd_map)
            velocity = np.full(3, np.nan)
            if ego is not None:
                _note_motion(notices, number, cells, ego)
                velocity = ego.velocity(number, cells.rd_map.motion, cells.correction.cycle_m_per_s)
            if faults:
                working: Radar = searches.without(faults).radar
                text = f"{in_words(faults, whole)}. {consequence(faults, whole, working)}"
                notices.add(number, text)
            inspection = inspector.inspection(number, cells, faults)
            yield InspectedFrame(number, cells, inspection, velocity)
        if isinstance(inspector, LiveInspector):
            inspector.finish()


def one_ahead(
    make: Callable[[InspectedFrame], Product], frames: Generator[InspectedFrame, None, None]
) -> Generator[Product, None, None]:
    """Make each product on another thread while the next frame is searched.

    An error comes after the products of all the frames before it.
    """
    running: Future[Product] | None = None
    with closing(frames), ThreadPoolExecutor(1) as worker:
        while True:
            try:
                frame = next(frames, None)
            except Exception:
                if running is not None:
                    yield running.result()
                raise
            earlier, running = running, None if frame is None else worker.submit(make, frame)
            if earlier is not None:
                yield earlier.result()
            if running is None:
                return


def _note_motion(notices: FrameNotices, number: int, cells: FrameCells, ego: EgoMotion) -> None:
    name = option("ego_velocity")
    if np.isnan(cells.rd_map.motion[0]):
        cause = f"{name} gives no velocity"
        if ego.given is None:
            cause = "too few clear echoes stand still, or traffic hides them"
        notices.add(
            number,
            f"{cause}. So the radar's velocity is NaN, and the frame is processed as without "
            f"{name}. On a fast drive, its speeds and angles are then wrong.",
        )
    elif cells.is_contradicted:
        notices.add(
            number,
            f"the echoes do not stand still at the given {name}, so speeds and angles may be "
            "wrong. Unless traffic hides the scene, check that it is in m/s, and that its parts "
            f"are right, ahead and up. {option('ego_velocity', 'auto')} measures it. If that fails "
            f"too, run a recording of the radar at rest without {name}, which checks its channels.",
        )


def _note_bad_samples(notices: FrameNotices, number: int, rd_map: RangeDopplerMap) -> None:
    if rd_map.cube.top < _SMALLEST_POWER and rd_map.frame.any():
        notices.add(
            number,
            "the samples are too small for their powers to fit float32, so targets may be lost. "
            "Scale them up, for example to the ADC's own steps.",
        )
    if rd_map.hits is not None:
        notices.add(
            number,
            "interference or spikes hit {share} of the ADC samples, which were repaired. "
            f"{option('no_cleaning', True)} turns the repairs off.",
            np.count_nonzero(rd_map.hits) / rd_map.hits.size,
        )
    clipped = clipped_share(rd_map.frame)
    if clipped:
        notices.add(
            number,
            "{share} of the ADC samples are clipped, which can add false points. Lower the RX "
            "gain or the TX power, or move the strongest reflector away.",
            clipped,
        )
