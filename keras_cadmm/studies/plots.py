"""Scores over SNR as curves."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from keras_cadmm._figures import new_figure
from keras_cadmm.studies.report import METRICS, Row

_MARKERS = "osD^v<>ph*"


def draw_metric(
    axes: Axes, rows: list[Row], metric: str, order: list[str], bands: bool = True
) -> None:
    """One curve a method, with its confidence band. A method's place in `order` sets its look."""
    for index, method in enumerate(order):
        own = sorted((row for row in rows if row["method"] == method), key=lambda r: r["snr_db"])
        if not own:
            continue
        keys = ("snr_db", metric, f"{metric}_ci95")
        snr_db, value, margin = (np.array([row[key] for row in own]) for key in keys)
        snr_db = np.nan_to_num(snr_db)  # a user's scenes may have no SNR
        style = _MARKERS[index % 10] + ("-" if index < 10 else "--")
        axes.plot(snr_db, value, style, color=f"C{index}", ms=4, lw=1.2, label=method)
        if bands:
            low, high = value - margin, value + margin
            axes.fill_between(snr_db, low, high, color=f"C{index}", alpha=0.12, lw=0)
    axes.set(xlabel="SNR (dB)", ylabel=METRICS[metric])
    if metric.startswith("false"):
        if any(row[metric] > 1 for row in rows):
            axes.set_yscale("symlog", linthresh=0.1)
        axes.set_ylim(bottom=0)
    axes.grid(alpha=0.3)


def scores_figure(rows: list[Row]) -> Figure:
    """Paper scoring in the top row, strict scoring in the bottom one."""
    figure = new_figure(14, 7)
    panels = dict(zip([*METRICS, "legend"], figure.subplots(2, 4).flat, strict=True))
    order = list(dict.fromkeys(row["method"] for row in rows))
    for metric in METRICS:
        draw_metric(panels[metric], rows, metric, order)
    panels["paper_detection"].set_title("Paper scoring of the spectrum", loc="left")
    panels["strict_detection"].set_title("Strict scoring of the targets", loc="left")
    first = sorted((row["snr_db"], row["bound_deg"]) for row in rows if row["method"] == order[0])
    rmse = panels["strict_rmse_deg"]
    if np.isfinite(first).all():
        rmse.plot(
            *zip(*first, strict=True), "k:", label=f"Cramer-Rao bound for\n{order[0]}'s detections"
        )
    panels["legend"].legend(*rmse.get_legend_handles_labels(), loc="center", frameon=False)
    panels["legend"].axis("off")
    return figure
