"""The demo's figure, which shows each recording beside its estimates."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from torchamp._files import write_figure
from torchamp.cli._demo_trial import Trial

_WIDTH, _TRACE_HEIGHT, _IMAGE_HEIGHT = 12.0, 2.3, 3.5  # inches
_DETAIL = (0.37, 0.62), (0.42, 0.17)  # the x and y limits of the enlarged part, from 0 to 1


def plot(path: Path, trials: Sequence[Trial], *, detail: bool = False) -> None:
    """One row for each trial. With `detail`, an image gets a second row, enlarged."""
    rows = [(trial, enlarged) for trial in trials for enlarged in (False, True)[: 1 + detail]]
    heights = [_TRACE_HEIGHT if trial.original.ndim == 1 else _IMAGE_HEIGHT for trial, _ in rows]
    figure = Figure(figsize=(_WIDTH, sum(heights)), layout="constrained")
    parts = figure.subfigures(len(rows), squeeze=False, height_ratios=heights)[:, 0]
    for part, ((name, original, bits, estimates), enlarged) in zip(parts, rows, strict=True):
        heading = "Detail" if enlarged else f"{name}, from {bits:,} noisy one-bit measurements"
        part.suptitle(heading, weight="bold")
        panels = {"original": original}
        panels |= {f"{method}: {e.snr_db:.1f} dB": e.signal for method, e in estimates.items()}
        row = part.subplots(1, len(panels), sharex=True, sharey=True)
        for axes, (title, signal) in zip(row, panels.items(), strict=True):
            axes.set_title("" if enlarged else title, size=11)
            if original.ndim == 1:
                axes.plot(signal.numpy(), linewidth=0.7)
                axes.set(xlabel="sample", yticks=[], xmargin=0)
            else:
                axes.imshow(signal.numpy(), cmap="gray", vmin=0, vmax=255, extent=(0, 1, 1, 0))
                axes.set_axis_off()
        if enlarged:
            row[0].set(xlim=_DETAIL[0], ylim=_DETAIL[1])
    write_figure(path, figure, dpi=110)
