"""The tables and the figure of NMSE by layer and by time."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from torchamp.benchmarks._harness import Row, Run
from torchamp.benchmarks._report import group, markdown_table, times_by_depth, write_report
from torchamp.benchmarks.unfolding._problems import (
    FRACTION,
    PUBLISHED,
    RATIOS,
    SNR_DB,
    SUPPORT_ORACLE,
)

_SHOWN = (1, 4, 6, 10)  # layers
# A network counts as undertrained if it is this many dB better than after a quarter of the steps,
# since more training would then probably improve it further.
_UNDERTRAINED = 0.5

Curves = dict[str, list[Row]]  # by method, with a row for each layer


def report(run: Run, order: Sequence[str]) -> list[Path]:
    """Write the CSV, the page and the figure of everything that `run` has saved."""
    saved = group(run.rows(), "problem", "method")
    methods = dict.fromkeys([*order, *(method for _, method in saved)])
    results = {p: {m: saved[p, m] for m in methods if (p, m) in saved} for p in RATIOS}
    size = run.rows()[0]["size"]
    sections = [
        "# Unrolled networks",
        f"NMSE in dB, where lower is better. N = {size}, {FRACTION:.0%} non-zero, noise at "
        f"{SNR_DB} dB, and one Gaussian matrix for each problem. LISTA, ALISTA and LAMP were made "
        "for analogue values, and take signs as such. Times are for a batch of 32, without what "
        'depends on the matrix alone, such as an SVD. "Undertrained" means that the last layer '
        f"was over {_UNDERTRAINED} dB better than with a quarter of the steps.",
    ]
    for problem, curves in results.items():
        sections += [f"## {problem.capitalize()}, M/N = {RATIOS[problem]:g}"]
        sections += [markdown_table(list(_table(curves, problem == "analogue" and size == 500)))]
        sections += [_winners(curves)]
    return write_report(run, run.rows(), "\n\n".join(sections), _figure(results, size))


def _table(curves: Curves, is_standard: bool) -> Iterator[Row]:
    for method, rows in curves.items():
        last = rows[-1]
        gain = last["quarter_db"] - last["nmse_db"]
        budget = f"{last['steps']} × {last['batch']}, {last['training_seconds']:.0f} s"
        yield (
            {"Method": method}
            | {f"Layer {k}": f"{rows[k - 1]['nmse_db']:.1f}" for k in _SHOWN if k <= len(rows)}
            | {"ms per signal": f"{_milliseconds(rows)[-1]:.3f}"}
            | {"Training: steps × batch": budget if last["steps"] else "none"}
            | {"Undertrained": f"yes, {gain:.1f} dB" if gain > _UNDERTRAINED else "no"}
        )
    for method, points in PUBLISHED.items() if is_standard else ():
        yield {"Method": f"Published: {method}"} | {f"Layer {k}": v for k, v in points.items()}


def _winners(curves: Curves) -> str:
    def best(layer: int) -> str:
        errors = {m: rows[layer - 1]["nmse_db"] for m, rows in curves.items() if len(rows) >= layer}
        return min(errors, key=errors.__getitem__)

    quickest = min(curves, key=lambda method: _milliseconds(curves[method])[-1])
    winners = "; ".join(f"{best(layer)} at layer {layer}" for layer in _SHOWN)
    return f"The lowest error is that of {winners}. The quickest is {quickest}."


def _milliseconds(rows: list[Row]) -> list[float]:
    return times_by_depth([1e3 * row["seconds"] for row in rows])


def _figure(results: dict[str, Curves], size: int) -> Figure:
    figure = Figure((10, 8), layout="constrained")
    grid = figure.subplots(2, len(results), sharey="col")
    for (by_layer, by_time), (problem, curves) in zip(grid.T, results.items(), strict=True):
        for method, rows in curves.items():
            errors = [row["nmse_db"] for row in rows]
            by_layer.plot([row["layers"] for row in rows], errors, ".-", label=method)
            by_time.plot(_milliseconds(rows), errors, ".-")
        if problem == "analogue" and size == 500:
            for (method, points), marker in zip(PUBLISHED.items(), "x+1", strict=True):
                label = f"Published: {method}"
                by_layer.plot(list(points), list(points.values()), f"k{marker}", ms=9, label=label)
            by_layer.axhline(SUPPORT_ORACLE, color="k", ls=":", label="Published: true support")
        by_layer.set(title=f"{problem}, M/N = {RATIOS[problem]:g}", xlabel="Layer")
        by_time.set(xlabel="Milliseconds per signal", xscale="log")
    for axes in grid.flat:
        axes.set_ylabel("NMSE (dB)")
        axes.grid(alpha=0.25)
    figure.legend(handles=grid[0, 0].lines, loc="outside upper center", ncols=4, frameon=False)
    return figure
