"""Making and saving figures."""

import gc
from pathlib import Path

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from keras_cadmm._files import atomic_file, check_writable
from keras_cadmm.errors import InputError


def new_figure(width: float, height: float) -> Figure:
    """A figure, sized in inches, that needs no display."""
    figure = Figure((width, height), dpi=100, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def check_picture_path(path: Path, moving: bool = False) -> None:
    """Refuse an ending that names no picture format, or a folder that cannot be written."""
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg", *[".gif"] * moving):
        gif = ".gif, " * moving
        raise InputError(f"{path}: expected a name that ends in {gif}.png, .pdf, .svg or .jpg")
    check_writable(path.parent)


def save(figure: Figure, path: Path) -> None:
    check_picture_path(path)
    with atomic_file(path) as partial, partial.open("wb") as stream:
        figure.savefig(stream, format=path.suffix[1:].lower())


class Animation:
    """Figures as the pictures of a GIF file."""

    def __init__(self) -> None:
        self._pictures: list[Image.Image] = []

    def add(self, figure: Figure) -> None:
        figure.set_dpi(72)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        picture = Image.frombytes("RGBA", canvas.get_width_height(), bytes(canvas.buffer_rgba()))
        self._pictures.append(picture.convert("RGB").quantize())
        gc.collect()  # a figure's parts refer to each other, and would pile up

    def save(self, path: Path) -> None:
        first, *others = self._pictures
        with atomic_file(path) as partial, partial.open("wb") as stream:
            first.save(stream, "GIF", save_all=True, append_images=others, duration=150, loop=0)
