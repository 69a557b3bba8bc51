"""What `points` and `image` do alike on their way through a recording."""

from __future__ import annotations

import logging
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import fields
from typing import TYPE_CHECKING, TypeVar

from keras_cadmm._ending import is_finishing
from keras_cadmm._progress import ProgressBar
from keras_cadmm.cli.allocator import keep_freed_memory
from keras_cadmm.description.options import Options
from keras_cadmm.radar import Image, Points, Recording

if TYPE_CHECKING:
    from keras_cadmm.radar.products.pictures import Pictures

_DESCRIBING = (*(field.name for field in fields(Options)), "axes", "variable")

Product = TypeVar("Product", Points, Image)

logger = logging.getLogger(__name__)


def open_recording(args: Namespace) -> Recording:
    return Recording(args.files, **{k: v for k, v in vars(args).items() if k in _DESCRIBING})


def pictures_for(args: Namespace, numbers: range | None) -> Pictures | None:
    if args.plot is None:
        return None
    from keras_cadmm.radar.products.pictures import Pictures  # Matplotlib is slow to import

    return Pictures(args.plot, args.plot_frame, numbers)


def watched(
    products: Iterator[Product],
    numbers: range | None,
    pictures: Pictures | None,
    has_rows: bool = False,
) -> Iterator[Product]:
    """The same, with a progress bar if there are several frames, and handed to the pictures."""
    keep_freed_memory()
    bar = ProgressBar(len(numbers or ()), "frames", has_rows)
    done = 0
    try:
        for done, product in enumerate(products, 1):
            yield product
            if len(numbers or ()) > 1:
                bar.update(done)
            if pictures is not None:
                pictures.add(product)
    finally:
        bar.close()
    if is_finishing():
        logger.info("The recording ends after %d frames.", done)
