"""What `torchamp recover` prints and draws."""

from pathlib import Path

import numpy as np

from torchamp._files import atomic_path
from torchamp._solution import Status

Results = dict[str, np.ndarray]  # the output's fields, with the signals along the first axis

PLOT_FORMATS = (".png", ".pdf", ".svg")
_PLOTTED_SIGNALS = 4


def summary(results: Results, m: int, n: int) -> str:
    def spread(values: np.ndarray) -> str:
        if values.min() == values.max():
            return f"{values[0]:.4g}"
        return f"median {np.median(values):.4g}, from {values.min():.4g} to {values.max():.4g}"

    counts = (f"{np.sum(results['status'] == status)} {_words(status)}" for status in Status)
    lines = {
        "Signals": f"{len(results['x'])} of length {n}, from {m} measurements each",
        "Status": ", ".join(counts),
        "Iterations": spread(results["iterations"]),
        "Non-zero fraction": spread(results["nonzero_fraction"]),
        "Noise variance": spread(results["noise_var"]),
        "Fault rate": spread(results["fault_rate"]),
    }
    if np.iscomplexobj(offset := results["offset"]) and offset.any():
        lines |= {"Offset of I": spread(offset.real), "Offset of Q": spread(offset.imag)}
    elif offset.any():
        lines["Offset"] = spread(offset)
    return "\n".join(f"{name:<19}{text}" for name, text in lines.items())


def divergence(results: Results) -> str | None:
    """Which signals diverged, if any did."""
    status = results["status"]
    diverged = np.flatnonzero(status == Status.DIVERGED) + 1
    if not diverged.size:
        return None
    numbers = ", ".join(map(str, diverged[:10])) + (", ..." if diverged.size > 10 else "")
    return (
        f"{diverged.size} of {status.size} signals diverged, so do not trust them: {numbers} "
        "(counting from 1). Check the quantiser options, and leave out any --algorithm."
    )


def plot(path: Path, results: Results) -> None:
    from matplotlib.figure import Figure

    count = min(len(results["x"]), _PLOTTED_SIGNALS)
    figure = Figure(figsize=(9, 0.8 + 1.8 * count), layout="constrained")
    for row, axes in enumerate(figure.subplots(count, sharex=True, squeeze=False)[:, 0]):
        x, margin = results["x"][row], 2 * np.sqrt(results["x_var"][row])
        x, label = (abs(x), "|x|") if np.iscomplexobj(x) else (x, "x")
        entries = np.arange(1, len(x) + 1)
        axes.vlines(entries, x - margin, x + margin, color="0.8", label="±2 standard deviations")
        axes.plot(entries, x, ".", markersize=4, label="estimate")
        status = _words(results["status"][row])
        axes.set_title(f"Signal {row + 1} of {len(results['x'])}: {status}", loc="left", size=10)
        axes.set_ylabel(label)
    axes.set_xlabel("entry")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False
    )
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=150)


def _words(status: int) -> str:
    return Status(status).name.lower().replace("_", " ")
