"""The tables and the figure that compare trained networks with classical ones."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from torchamp._numerics.statistics import Interval
from torchamp.benchmarks._harness import Row, Run
from torchamp.benchmarks._report import (
    gain_of,
    group,
    markdown_table,
    mean_of,
    plot_intervals,
    times_by_depth,
    write_report,
)
from torchamp.benchmarks.learned._problems import (
    FAMILIES,
    SIGNALS_PER_MATRIX,
    UNSHIFTED,
    Experiment,
)

METHODS: dict[str, dict[str, Any]] = {
    "default": {"label": "Built-in", "color": "#888888", "marker": "x"},
    "tuned": {"label": "Built-in, tuned", "color": "#0072b2", "marker": "s"},
    "fitted": {"label": "Built-in, tuned, fitted start", "color": "#56b4e9", "marker": "D"},
    "learned-only": {"label": "Learned only", "color": "#e69f00", "marker": "^"},
    "learned": {"label": "Learned + built-in", "color": "#c1272d", "marker": "o", "zorder": 4},
    "oracle": {"label": "Oracle", "color": "black", "ls": "--"},
    "gvamp": {"label": "GVAMP", "color": "#009e73", "marker": "v"},
}

Trials = Sequence[Row]  # one row for each matrix
Methods = dict[str, dict[int, Trials]]  # by method, then by the number of layers
Shifts = dict[str, Methods]


def report(run: Run, experiment: Experiment) -> list[Path]:
    """Write the CSV, the page and the figure of everything that `run` has saved."""
    results = _arrange(run, experiment)
    sections = [
        "# Learned against built-in estimation",
        _describe(experiment, run.options.seed),
        *_overview(results),
        *_shift_tables(results),
    ]
    return write_report(run, list(_summarise(results)), "\n\n".join(sections), _figure(results))


def _arrange(run: Run, experiment: Experiment) -> dict[str, Shifts]:
    """The saved rows in the order of the tables, without shifts that lack a method."""
    saved: dict[tuple[str, str], Methods] = {}
    columns = "family", "shift", "method", "layers"
    for (family, shift, method, layers), trials in group(run.rows(), *columns).items():
        saved.setdefault((family, shift), {}).setdefault(method, {})[layers] = trials
    results: dict[str, Shifts] = {}
    for family in FAMILIES:
        for shift in experiment.shifts(family, run.options.quick):
            if (methods := saved.get((family, shift), {})).keys() >= METHODS.keys():
                results.setdefault(family, {})[shift] = {
                    m: methods[m] for m in [*METHODS, *methods]
                }
    return {family: shifts for family, shifts in results.items() if UNSHIFTED in shifts}


def _style(method: str, index: int) -> dict[str, Any]:
    own = {"label": method, "color": f"C{4 + index - len(METHODS)}", "marker": "*", "ls": "-."}
    return {"lw": 1.2, "ms": 4.5} | METHODS.get(method, own)


def _label(method: str) -> str:
    return METHODS[method]["label"] if method in METHODS else method


def _last(depths: dict[int, Trials]) -> Trials:
    return depths[max(depths)]


def _milliseconds(trials: Trials) -> float:
    """The fastest trial's, which other work on the machine has disturbed least."""
    return 1e3 * min(trial["seconds"] for trial in trials)


def _gain(methods: Methods, method: str) -> Interval:
    """The lead of `method` over the best constant damping, paired by matrix."""
    return gain_of(_last(methods[method]), _last(methods["tuned"]))


def _summarise(results: dict[str, Shifts]) -> Iterator[Row]:
    cells = (cell for shifts in results.values() for m in shifts.values() for cell in m.values())
    for trials in (trials for depths in cells for trials in depths.values()):
        mean, margin = mean_of(trials)
        yield {name: trials[0][name] for name in ("family", "shift", "method", "layers")} | {
            "snr_db": round(mean, 3),
            "margin_db": round(margin or 0, 3),
            "ms_per_signal": f"{_milliseconds(trials):.3g}",
        }


def _describe(experiment: Experiment, seed: int) -> str:
    setting = experiment.setting(experiment.families[0])
    changes = [f"{k} {v}" for k in ("matrix", "level") if (v := getattr(experiment, k)) is not None]
    changed = f" In place of each family's own: {', '.join(changes)}." if changes else ""
    return (
        f"N = {setting['size']}, M/N = {setting['ratio']:g}, {setting['nonzero_fraction']:.0%} "
        f"non-zero, noise variance {setting['noise_var']:g}, seed {seed}.{changed} Each entry is "
        f"the mean SNR in dB of {SIGNALS_PER_MATRIX} unseen signals on each of "
        f"{experiment.matrices} unseen matrices, at unit norm and capped at 60 dB, ± its 95% "
        "confidence interval across the matrices.\n\n"
        '"Built-in" is the untrained, undamped network. "Tuned" has the best constant damping of '
        "the messages and of the parameter updates, chosen on the unshifted training problems. "
        '"Fitted start" also starts from a mixture that is fitted to the training signals. '
        '"Learned only" has no EM or Newton updates. GVAMP has built-in estimation and tuned '
        f"damping, and its time includes one SVD for each {SIGNALS_PER_MATRIX} signals. The oracle "
        "is told the true prior and noise; it is GAMP on Gaussian matrices and GVAMP on the "
        "others, with its damping tuned for each shift. A method near or below 0 dB has failed."
    )


def _overview(results: dict[str, Shifts]) -> Iterator[str]:
    families = {family: shifts[UNSHIFTED] for family, shifts in results.items()}
    snrs: dict[str, Row] = {}
    times: dict[str, Row] = {}
    for family, methods in families.items():
        for method, depths in methods.items():
            head = {"Method": _label(method)}
            snrs.setdefault(method, dict(head))[family] = f"{mean_of(_last(depths)):.2f}"
            times.setdefault(method, head)[family] = f"{_milliseconds(_last(depths)):.2f}"
    gains = {family: f"{_gain(methods, 'learned'):+.2f}" for family, methods in families.items()}
    chosen = {
        family: "{damping:g}, {update_damping:g}".format(**_last(methods["tuned"])[0])
        for family, methods in families.items()
    }
    yield "## SNR after the last layer"
    yield markdown_table(
        [
            *snrs.values(),
            {"Method": "Gain of learned + built-in over tuned"} | gains,
            {"Method": "Tuned damping: messages, updates"} | chosen,
        ]
    )
    yield "## Milliseconds per signal"
    yield markdown_table(list(times.values()))


def _shift_tables(results: dict[str, Shifts]) -> Iterator[str]:
    for family, shifts in results.items():
        yield f"## Shifts away from {family}"
        yield markdown_table(
            [
                {"Shift": shift}
                | {_label(m): f"{mean_of(_last(d)):.1f}" for m, d in methods.items()}
                for shift, methods in shifts.items()
            ]
        )


def _figure(results: dict[str, Shifts]) -> Figure:
    figure = Figure((max(8, 1 + 3.6 * len(results)), 10.5), layout="constrained")
    grid = figure.subplots(3, len(results), squeeze=False, height_ratios=(1, 1, 1.3))
    for (by_layer, by_time, by_shift), family in zip(grid.T, results, strict=True):
        _plot_depths(by_layer, by_time, results[family][UNSHIFTED])
        _plot_shifts(by_shift, results[family])
        by_layer.set_title(family, fontweight="bold")
    for axes in grid.flat:
        axes.grid(alpha=0.25)
    figure.legend(handles=grid[0, 0].lines, loc="outside upper center", ncols=4, frameon=False)
    return figure


def _plot_depths(by_layer: Axes, by_time: Axes, methods: Methods) -> None:
    for index, (method, depths) in enumerate(methods.items()):
        style = _style(method, index)
        plot_intervals(by_layer, {layers: mean_of(t) for layers, t in depths.items()}, **style)
        trials = depths.values()
        by_time.plot(
            times_by_depth([_milliseconds(t) for t in trials]),
            [mean_of(t).mean for t in trials],
            **style,
        )
    by_layer.set(xlabel="Layer", ylabel="SNR (dB)")
    by_layer.xaxis.set_major_locator(MaxNLocator(integer=True))
    by_time.set(xlabel="Milliseconds per signal", ylabel="SNR (dB)", xscale="log")
    by_time.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    by_time.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    by_time.xaxis.set_minor_formatter(NullFormatter())


def _plot_shifts(axes: Axes, shifts: Shifts) -> None:
    for offset, method in (-0.2, "learned-only"), (0.2, "learned"):
        means, margins = zip(*(_gain(methods, method) for methods in shifts.values()), strict=True)
        rows = [row + offset for row in range(len(shifts))]
        color = METHODS[method]["color"]
        axes.barh(rows, means, 0.4, xerr=margins, color=color, error_kw={"lw": 0.7})
    axes.axvline(0, color=METHODS["tuned"]["color"], lw=1.2)
    axes.set_yticks(range(len(shifts)), list(shifts))
    axes.set(xlabel="Gain over built-in, tuned (dB)", ylim=(len(shifts) - 0.4, -0.6))
