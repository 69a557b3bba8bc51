"""The picture of one frame's points, or the animation of a recording's."""

import logging
from pathlib import Path

from keras_cadmm._figures import Animation, check_picture_path, save
from keras_cadmm.errors import InputError, check_integer, option
from keras_cadmm.radar.products.points import Points, figure_of

_MOST_PICTURES = 60

logger = logging.getLogger(__name__)


class Pictures:
    """Draws one frame; or into a .gif, frames that are spread over all that it is given.

    Args:
        frame: The number of the one to draw. None is the first.
        numbers: Of the frames to come, if they are known.
    """

    def __init__(self, path: Path, frame: int | None, numbers: range | None) -> None:
        check_picture_path(path, moving=True)
        self._path, self._frame, self._is_moving = path, frame, path.suffix.lower() == ".gif"
        if frame is not None:
            self._check_frame(frame, numbers)
        self._kept: list[Points] = []
        self._seen, self._stride = 0, -(-len(numbers) // _MOST_PICTURES) if numbers else 1

    def add(self, points: Points) -> None:
        if self._is_moving:
            if self._seen % self._stride == 0:
                self._kept.append(points)
            if len(self._kept) > _MOST_PICTURES:
                self._kept, self._stride = self._kept[::2], 2 * self._stride
        elif not self._kept and self._frame in (None, points.frame):
            self._kept.append(points)
            save(points.plot(), self._path)
        self._seen += 1

    def close(self) -> None:
        if not self._kept:
            logger.warning("There was no frame %s, so %s is not drawn.", self._frame, self._path)
        elif self._is_moving:
            animation = Animation()
            for points in self._kept:
                figure = figure_of(points, steady=True)
                figure.suptitle(f"Frame {points.frame}")
                animation.add(figure)
            animation.save(self._path)

    def _check_frame(self, frame: int, numbers: range | None) -> None:
        name = option("plot_frame")
        check_integer(name, frame, *((numbers[0], numbers[-1]) if numbers else (0,)))
        if numbers and frame not in numbers:
            raise InputError(f"{name}: expected one that {option('frames')} chooses, got {frame}")
        if self._is_moving:
            raise InputError(f"{name}: would have no effect on a .gif, which shows them all")
