"""Making and saving figures."""

from pathlib import Path

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from keras_cadmm._files import atomic_file, check_writable
from keras_cadmm.errors import InputError


def new_figure(width: float, height: float) -> Figure:
    """A figure, sized in inches, that needs no display."""
    figure = Figure((width, height), dpi=100, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def check_picture_path(path: Path) -> None:
    """Refuse an ending that names no picture format, or a folder that cannot be written."""
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise InputError(f"{path}: expected a name that ends in .png, .pdf, .svg or .jpg")
    check_writable(path.parent)


def save(figure: Figure, path: Path) -> None:
    check_picture_path(path)
    with atomic_file(path) as partial:
        figure.savefig(partial)
