"""The table that `compare` returns."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Result:
    """How one method did. `Comparison` describes the attributes."""

    snr_db: float | None
    held_out_db: float | None
    gain_db: float
    gain_interval: tuple[float, float]
    by_layer_db: tuple[float, ...]
    seconds: float
    flagged: float | None
    misleading: float | None
    fraction_error_db: float | None
    noise_error_db: float | None
    scores_db: Tensor = field(repr=False, compare=False)


# The heading of each printed column, and how its number is written.
_COLUMNS = {
    "snr_db": ("SNR (dB)", "{:.2f}"),
    "held_out_db": ("Held-out (dB)", "{:.3f}"),
    "gain_db": ("Gain (dB)", "{:+.3f}"),
    "gain_interval": ("95% interval", "{0[0]:+.3f} to {0[1]:+.3f}"),
    "seconds": ("Seconds", "{:.2g}"),
    "flagged": ("Flagged", "{:.1%}"),
    "misleading": ("Misleading", "{:.1%}"),
    "fraction_error_db": ("κ error (dB)", "{:.2f}"),
    "noise_error_db": ("Noise error (dB)", "{:.2f}"),
}


class Comparison(Mapping[str, Result]):
    """The table that `compare` returns. Print it, or index it by a method's name.

    Each method's entry has the attributes below. One that does not apply is None.

    Attributes:
        snr_db: The mean SNR, which is capped at 60 dB for each signal. If the channel carries no
            scale, signal and estimate are compared at unit norm.
        held_out_db: Without the true signals, the mean log-likelihood of a hidden measurement over
            that under x = 0, in decibels. For analogue values this is the SNR with which they are
            predicted. For signs it is at most 6.02.
        gain_db: The mean gain in that score over the first method, paired by signal.
        gain_interval: Its 95% confidence interval `(low, high)`. If groups of signals share their
            matrices, it allows for that. One signal alone gives an infinite interval.
        by_layer_db: The mean score after each layer of a network, or else the one score.
        seconds: The time for each signal.
        flagged: The share of the answers that are not `CONVERGED`, or for a network `DIVERGED`.
        misleading: The share that are not flagged, though their squared error is over ten times
            the predicted one.
        fraction_error_db: The median of `|10·log₁₀(estimate/truth)|` for the non-zero fraction.
        noise_error_db: The same for the noise variance.
        scores_db: The score `(...)` of each signal.
    """

    def __init__(self, results: Mapping[str, Result]) -> None:
        self._results = dict(results)

    def __getitem__(self, name: str) -> Result:
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        columns = [["Method", *map(str, self)]]
        for name, (heading, form) in _COLUMNS.items():
            values = [getattr(result, name) for result in self.values()]
            values[0] = None if name.startswith("gain") else values[0]
            if any(value is not None for value in values):
                columns.append([heading, *("–" if v is None else form.format(v) for v in values)])
        padded = [
            [(str.rjust if k else str.ljust)(cell, max(map(len, column))) for cell in column]
            for k, column in enumerate(columns)
        ]
        return "\n".join("  ".join(line) for line in zip(*padded, strict=True))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a row for each method, with a column for each number and for each layer.

        Args:
            path: The file to write.
        """
        from torchamp._files.writing import write_rows

        write_rows(Path(path).expanduser(), [_row(*entry) for entry in self.items()])

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw each method's score by layer, and its gain with its interval.

        Args:
            path: A .png, .pdf or .svg file to write the figure to.

        Returns:
            The Matplotlib figure.
        """
        from matplotlib.figure import Figure
        from matplotlib.ticker import MaxNLocator

        from torchamp._files import write_figure

        figure = Figure((9, 3.5), layout="constrained")
        (by_layer, gains), names = figure.subplots(1, 2), list(map(str, self))
        for k, result in enumerate(self.values()):
            if len(curve := result.by_layer_db) > 1:
                by_layer.plot(range(1, len(curve) + 1), curve, "o-", color=f"C{k}")
            else:
                by_layer.axhline(curve[0], color=f"C{k}", linestyle="--")
            margin = result.gain_interval[1] - result.gain_db
            gains.errorbar(result.gain_db, k, xerr=margin if margin < math.inf else 0, fmt="o")
        is_snr = next(iter(self.values())).snr_db is not None
        by_layer.set(xlabel="Layer", ylabel="SNR (dB)" if is_snr else "Held-out score (dB)")
        by_layer.xaxis.set_major_locator(MaxNLocator(integer=True))
        gains.axvline(0, color="grey", linewidth=0.8)
        gains.set_yticks(range(len(names)), names, parse_math=False)
        gains.set_xlabel(f"Gain over {names[0]} (dB), with its 95% interval", parse_math=False)
        gains.set_ylim(len(names) - 0.5, -0.5)
        if path is not None:
            write_figure(Path(path).expanduser(), figure, dpi=130)
        return figure


def _row(name: str, result: Result) -> dict[str, Any]:
    row: dict[str, Any] = {"method": name}
    for column in _COLUMNS:
        if column == "gain_interval":
            row["gain_low_db"], row["gain_high_db"] = result.gain_interval
        else:
            row[column] = getattr(result, column)
    return row | {f"layer_{k}_db": score for k, score in enumerate(result.by_layer_db, 1)}
