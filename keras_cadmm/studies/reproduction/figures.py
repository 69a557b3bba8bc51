"""The paper's figures, drawn from whichever tables are there."""

from typing import Any, cast

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from keras_cadmm._figures import new_figure, save
from keras_cadmm.evaluation.plots import draw_against_truth
from keras_cadmm.geometry.array import LinearArray
from keras_cadmm.studies.plots import draw_metric
from keras_cadmm.studies.report import Row, read_csv
from keras_cadmm.studies.reproduction import results
from keras_cadmm.studies.reproduction.results import ARRAYS, LABELS, NETWORKS, Reproduction


def draw_all(reproduction: Reproduction) -> None:
    default_recipe, shipped, *classical = results.OTHERS
    figures = {
        "loss": _loss(),
        "training": _training(reproduction),
        "scores": _scores(reproduction, list(NETWORKS)),
        "baselines": _scores(reproduction, [shipped, "chadmm", *classical, default_recipe]),
        "spectra": _spectra(reproduction),
    }
    for name, figure in figures.items():
        save(figure, reproduction.out / f"{name}.png")


def _tables(reproduction: Reproduction, array: str, part: str) -> dict[str, list[Row]]:
    paths = {method: reproduction.table(array, method, part) for method in LABELS}
    return {method: read_csv(path) for method, path in paths.items() if path.exists()}


def _loss() -> Figure:
    from keras_cadmm.networks import SmoothedNMSE

    figure = new_figure(5.5, 3.2)
    axes, spikes, shifts = figure.subplots(), np.eye(256, dtype=np.complex64), range(-10, 11)
    for width, label in ((1e-3, "plain NMSE"), (0.5, "b = 0.5"), (1, "b = 1"), (2, "b = 2")):
        loss = SmoothedNMSE(width)
        values = [float(loss(spikes[[0]], spikes[[shift]])) for shift in shifts]
        axes.plot(shifts, values, ".-", label=label)
    axes.set(xlabel="shift of the support (bins)", ylabel="loss", xticks=range(-10, 11, 2))
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def _training(reproduction: Reproduction) -> Figure:
    figure = new_figure(11, 6.5)
    for array, column in zip(ARRAYS, figure.subplots(2, 2, sharex=True).T, strict=True):
        tables = _tables(reproduction, array, "-history")
        histories = {kind: rows for kind, rows in tables.items() if kind in NETWORKS}
        for axes, name in zip(column, ("training", "validation"), strict=True):
            for kind, rows in histories.items():
                losses = [row[f"{name}_loss_db"] for row in rows]
                style = {"color": f"C{list(NETWORKS).index(kind)}", "label": NETWORKS[kind]}
                axes.plot(range(1, len(rows) + 1), losses, ".-", **style)
            axes.set(title=array, xlabel="epoch", ylabel=f"{name} loss (dB)")
            axes.grid(alpha=0.3)
        if histories:
            column[0].legend(fontsize=8, ncols=2, loc="upper right")
    return figure


def _scores(reproduction: Reproduction, methods: list[str]) -> Figure:
    figure = new_figure(15, 7.5)
    metrics = ("paper_detection", "paper_rmse_deg", "paper_nmse_db", "false_peaks")
    legend: dict[object, Line2D] = {}
    for array, panels in zip(ARRAYS, figure.subplots(2, 4), strict=True):
        tables = _tables(reproduction, array, "")
        rows = [row | {"method": LABELS[m]} for m in methods for row in tables.get(m, [])]
        for axes, metric in zip(panels, metrics, strict=True):
            draw_metric(axes, rows, metric, [LABELS[m] for m in methods], bands=False)
            axes.set_title(array)
        # A method that detects almost nothing has a wild RMSE, and one that diverges a wild NMSE.
        panels[1].set_ylim(0, min(panels[1].get_ylim()[1], 1.5))
        panels[2].set_ylim(*((-10, 2) if methods == list(NETWORKS) else (-19, 9)))
        legend |= {line.get_label(): line for line in panels[0].lines}
    if legend:
        figure.legend(handles=[*legend.values()], loc=cast(Any, "outside lower center"), ncols=8)
    return figure


def _spectra(reproduction: Reproduction) -> Figure:
    figure = new_figure(12, 11)
    labels = NETWORKS | {"music": "MUSIC, scaled"}
    panels = figure.subplots(len(labels), len(ARRAYS), sharex=True, sharey=True)
    for name, column in zip(ARRAYS, panels.T, strict=True):
        array, samples = LinearArray.named(name), _tables(reproduction, name, "-sample")
        truth = results.sample_scene(array).spectrum(array.grid_size)[0]
        spectra = {kind: np.array([r["magnitude"] for r in rows]) for kind, rows in samples.items()}
        if name.startswith("ula"):
            spectra["music"] = results.sample_music(array) * np.abs(truth).max()
        else:
            column[-1].text(-0.35, 0.4, "MUSIC needs a uniform array")
        for axes, (method, label) in zip(column, labels.items(), strict=True):
            draw_against_truth(axes, {label: spectra[method]} if method in spectra else {}, truth)
            axes.set_ylim(0, 1.15 * np.abs(truth).max())
            axes.label_outer()
        column[0].set_title(f"{name}, 10 dB")
    return figure
