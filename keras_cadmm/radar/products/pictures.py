"""The picture of one frame's points or image, or the animation of a recording's."""

import logging
from pathlib import Path
from typing import Any

from keras_cadmm._figures import Animation, check_picture_path, save
from keras_cadmm.errors import InputError, check_integer, option
from keras_cadmm.radar.products.image import Image, views_of
from keras_cadmm.radar.products.image_plots import figures_of
from keras_cadmm.radar.products.points import Points, figure_of

_MOST_PICTURES = 60  # of an animation, which bounds its time, its memory and its size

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
        self._kept: list[tuple[int, Any]] = []
        self._seen, self._stride = 0, -(-len(numbers) // _MOST_PICTURES) if numbers else 1

    @property
    def is_done(self) -> bool:
        """Whether further frames would change nothing."""
        return bool(self._kept) and not self._is_moving

    def add(self, product: Points | Image) -> None:
        """Take the next frame's result, and keep it if it will be drawn."""
        if self._is_moving:
            if self._seen % self._stride == 0:
                small = views_of(product) if isinstance(product, Image) else product
                self._kept.append((product.frame, small))
            if len(self._kept) > _MOST_PICTURES:
                self._kept, self._stride = self._kept[::2], 2 * self._stride
        elif not self._kept and self._frame in (None, product.frame):
            self._kept.append((product.frame, None))
            save(product.plot(), self._path)
        self._seen += 1

    def close(self) -> None:
        """Draw what was kept, and write the file."""
        if not self._kept:
            logger.warning("There was no frame %s, so %s is not drawn.", self._frame, self._path)
        elif self._is_moving:
            animation, (numbers, kept) = Animation(), zip(*self._kept, strict=True)
            are_points = isinstance(kept[0], Points)
            figures = (figure_of(p, steady=True) for p in kept) if are_points else figures_of(kept)
            for number, figure in zip(numbers, figures, strict=True):
                figure.suptitle(f"Frame {number}")
                animation.add(figure)
            animation.save(self._path)

    def _check_frame(self, frame: int, numbers: range | None) -> None:
        name = option("plot_frame")
        check_integer(name, frame, *((numbers[0], numbers[-1]) if numbers else (0,)))
        if numbers and frame not in numbers:
            raise InputError(
                f"{name}: frame {frame} is not among those that {option('frames')} chooses."
            )
        if self._is_moving:
            raise InputError(f"{name}: would have no effect on a .gif, which shows them all")
