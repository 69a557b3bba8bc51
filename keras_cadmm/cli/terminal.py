"""Which columns of a table fit on a terminal, and how they are rounded there."""

from collections.abc import Collection

# In the order in which they are shown, while there is room. A group is shown whole or not at all.
_BY_IMPORTANCE = (
    ("frame", "snapshot"),
    ("range_m",),
    ("speed_m_per_s",),
    ("angle_deg",),
    ("elevation_deg",),
    ("ground_speed_m_per_s",),
    ("snr_db",),
    ("saturated",),
    ("x_m", "y_m", "z_m"),
    ("multipath",),
    ("angle_std_deg", "elevation_std_deg"),
    ("amplitude",),
    ("time_s",),
    ("phase_deg",),
)
_WITHOUT_METRES = {"range_m": "range_bin", "speed_m_per_s": "doppler_bin"}
# By the ending of a column's name: its format, and the width of its widest usual value.
_ROUNDED = {"_std_deg": ("%.2g", 7), "_deg": ("%.2f", 7), "_m": ("%.2f", 7), "_db": ("%.1f", 5)}
_ROUNDED |= {"_m_per_s": ("%.2f", 7), "time_s": ("%.3f", 9), "amplitude": ("%.4g", 9)}
_WHOLE = ("%d", 5)

Layout = dict[str, tuple[str, int]]


def main_columns(names: Collection[str], width: int) -> Layout:
    """The most important of these columns that fit in `width`, each with its format and width."""
    shown: Layout = {}
    for group in _BY_IMPORTANCE:
        wanted = (name if name in names else _WITHOUT_METRES.get(name, "") for name in group)
        more = shown | {name: _rounded(name) for name in wanted if name in names}
        if shown and line_length(more) > width:
            break
        shown = more
    return shown


def line_length(layout: Layout) -> int:
    return sum(width + 1 for _, width in layout.values()) - 1


def _rounded(name: str) -> tuple[str, int]:
    form, width = next((f for ending, f in _ROUNDED.items() if name.endswith(ending)), _WHOLE)
    return form, max(width, len(name))
