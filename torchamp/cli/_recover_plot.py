"""What `torchamp recover` draws."""

from pathlib import Path
from typing import Any

import numpy as np

from torchamp._files import write_figure
from torchamp._files.pictures import colours_and_sides, spanned
from torchamp.cli._recover_report import Results, in_words

PLOT_FORMATS = (".png", ".pdf", ".svg")
_PLOTTED_SIGNALS = 4


def is_image(shape: tuple[int, ...]) -> bool:
    return len(colours_and_sides(shape)[1]) == 2


def plot(path: Path, results: Results) -> None:
    """The first signals. A complex one gets two panels: I and Q, or magnitude and phase."""
    from matplotlib.figure import Figure

    signals, total = results["x"][:_PLOTTED_SIGNALS], len(results["x"])
    parts, images = 1 + np.iscomplexobj(signals), is_image(signals.shape[1:])
    size = (4 * len(signals), 3.6 * parts) if images else (9, 0.8 + 1.8 * len(signals) * parts)
    figure = Figure(figsize=size, layout="constrained")
    if images:
        panels = figure.subplots(parts, len(signals), squeeze=False).T
    else:
        panels = figure.subplots(len(signals) * parts, sharex=True, squeeze=False).reshape(
            -1, parts
        )
    for number, (x, axes) in enumerate(zip(signals, panels, strict=True)):
        if images:
            _draw_image(axes, x)
        else:
            _draw_entries(axes, x.ravel(), results["x_var"][number].ravel())
        status = in_words(results["status"][number])
        axes[0].set_title(f"Signal {number + 1} of {total}: {status}", loc="left", size=10)
    if not images:
        panels[-1, -1].set_xlabel("entry")
        labels = panels[0, 0].get_legend_handles_labels()
        figure.legend(*labels, loc="outside upper right", ncols=2, frameon=False)
    write_figure(path, figure, dpi=150)


def _draw_entries(panels: Any, x: np.ndarray, x_var: np.ndarray) -> None:
    parts = {"real part": x.real, "imaginary part": x.imag} if np.iscomplexobj(x) else {"x": x}
    entries, margin = np.arange(1, len(x) + 1), 2 * np.sqrt(x_var / len(parts))
    for axes, (label, part) in zip(panels, parts.items(), strict=True):
        axes.vlines(
            entries, part - margin, part + margin, color="0.8", label="±2 standard deviations"
        )
        axes.plot(entries, part, ".", markersize=4, label="estimate")
        axes.set_ylabel(label)


def _draw_image(panels: Any, x: np.ndarray) -> None:
    if x.ndim == 3 and len(x) == 3 and not np.iscomplexobj(x):
        panels[0].imshow(spanned(np.moveaxis(x, 0, -1)))
        return
    x = np.hstack(list(x)) if x.ndim == 3 else x
    parts = {"magnitude": abs(x), "phase": np.angle(x)} if np.iscomplexobj(x) else {"x": x}
    for axes, (label, part) in zip(panels, parts.items(), strict=True):
        style = (
            {"cmap": "twilight", "vmin": -np.pi, "vmax": np.pi}
            if label == "phase"
            else {"cmap": "gray"}
        )
        axes.figure.colorbar(axes.imshow(part, **style), label=label, shrink=0.8)
