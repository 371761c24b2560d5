"""Turn a run's rows into paired confidence intervals, a CSV, a Markdown page and a figure."""

import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchamp._files import atomic_file, write_figure
from torchamp._files.writing import write_rows
from torchamp._numerics.statistics import Interval, interval
from torchamp.benchmarks._harness import Row, Run

_MARKERS = "osD^vx+*P<>"  # which are hollow, so that curves that coincide show through each other


class Entry(NamedTuple):
    """One method in one setting: its `key`, a row for each problem, its mean score, and its gain
    over the rival, if that met the same problems."""

    key: Row
    rows: list[Row]
    score: Interval
    gain: Interval | None

    def mean(self, column: str) -> float:
        return statistics.fmean(row[column] for row in self.rows)

    @property
    def seconds(self) -> float:
        return statistics.median(row["seconds"] for row in self.rows)


Panel = dict[Any, dict[str, Entry]]  # one table or plot: by setting, then by method


def group(rows: Iterable[Row], *columns: str) -> dict[tuple[Any, ...], list[Row]]:
    """`rows`, gathered by their values in `columns`, in order of first appearance."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[column] for column in columns), []).append(row)
    return groups


def gain_of(rows: Iterable[Row], rivals: Iterable[Row], score: str = "snr_db") -> Interval:
    """The mean gain over the `rivals`: the rows of another method on the same problems."""
    return interval([a[score] - b[score] for a, b in zip(rows, rivals, strict=True)])


def summarise(
    rows: Iterable[Row], *columns: str, rival: str, score: str = "snr_db"
) -> dict[tuple[Any, ...], Panel]:
    """The panels, by their values in all `columns` but the last, which names a panel's settings."""
    groups, panels = group(rows, *columns, "method"), dict[tuple[Any, ...], Panel]()
    for (*where, setting, method), own in groups.items():
        rivals = groups.get((*where, setting, rival), ())
        gain = gain_of(own, rivals, score) if len(rivals) == len(own) else None
        mean = interval([row[score] for row in own])
        key = {name: own[0][name] for name in (*columns, "method")} | {score: round(mean.mean, 3)}
        entries = panels.setdefault(tuple(where), {}).setdefault(setting, {})
        entries[method] = Entry(key, own, mean, gain)
    return panels


def last_layers(by_layer: Panel) -> dict[str, Entry]:
    """Each method's entry after its last layer."""
    return {method: entry for layer in by_layer.values() for method, entry in layer.items()}


def csv_rows(panels: Mapping[Any, Panel], **columns: Callable[[Entry], Any]) -> list[Row]:
    """A row for each entry, with its intervals and the given `columns`."""

    def row(entry: Entry) -> Row:
        gain, margin = entry.gain or (None, None)
        own = {"margin_db": entry.score.margin, "gain_db": gain, "gain_margin_db": margin}
        own |= {name: value(entry) for name, value in columns.items()}
        return entry.key | {
            k: float(f"{v:.4g}") if isinstance(v, float) else v for k, v in own.items()
        }

    return [row(e) for panel in panels.values() for each in panel.values() for e in each.values()]


class Report:
    """The page and the figure of a run. `labels` gives methods other names than their keys."""

    def __init__(self, run: Run, *sections: str, labels: Mapping[str, str] | None = None) -> None:
        self.run, self.sections, self.figure = run, list(sections), Figure(layout="constrained")
        self._labels, self._handles = labels or {}, dict[str, Any]()

    def add(self, title: str, text: str, rows: Sequence[Mapping[str, object]]) -> None:
        """A section whose table has a column for every key in `rows`."""
        columns = list(dict.fromkeys(column for row in rows for column in row))
        body = [[str(row.get(column, "–")) for column in columns] for row in rows]
        lines = [columns, ["---"] * len(columns), *body]
        cells = (" | ".join(cell.replace("|", "&#124;") for cell in line) for line in lines)
        self.sections += filter(None, [f"## {title}", text, "\n".join(f"| {c} |" for c in cells)])

    def table(
        self,
        title: str,
        heading: str,
        panel: Panel,
        gain: str | None = None,
        form: Callable[[Entry], str] = lambda entry: f"{entry.score:.2f}",
    ) -> None:
        """A row for each setting and a column for each method. The last has one method's `gain`."""
        rows = [
            {heading: setting}
            | {self.label(method): form(entry) for method, entry in each.items()}
            | {
                f"Gain of {self.label(method)}": f"{entry.gain:+.2f}"
                for method, entry in each.items()
                if method == gain and entry.gain
            }
            for setting, each in panel.items()
        ]
        self.add(title, "", rows)

    def grid(self, rows: int, columns: int, height: float = 3.3) -> Any:
        """An array (rows, columns) of axes."""
        self.figure.set_size_inches(max(9, 1 + 4 * columns), 1 + height * rows)
        return self.figure.subplots(rows, columns, squeeze=False)

    def curves(
        self,
        axes: Axes,
        panel: Panel,
        value: Callable[[Entry], Interval] = attrgetter("score"),
        at: Callable[[Entry], float] | None = None,
        **settings: Any,
    ) -> None:
        """A line for each method over a band of its intervals, against the setting or `at`."""
        for method, entries in _by_method(panel).items():
            points = sorted((at(e) if at else x, *value(e)) for x, e in entries.items())
            x, means, _ = zip(*points, strict=True)
            color = self.line(axes, method, x, means)
            low, high = ([mean + k * (margin or 0) for _, mean, margin in points] for k in (-1, 1))
            axes.fill_between(x, low, high, color=color, alpha=0.2, linewidth=0)
        axes.set(**{"ylabel": "SNR (dB)"} | settings)
        axes.grid(alpha=0.25)

    def line(self, axes: Axes, method: str, x: Sequence[float], y: Sequence[float]) -> str:
        """Draw one curve in the method's style, and return its colour."""
        color, marker = self._style(method)
        style: Any = {"color": color, "marker": marker, "mfc": "none", "ms": 5, "lw": 1.1}
        (self._handles[method],) = axes.plot(x, y, **style)
        return color

    def dots(
        self,
        axes: Axes,
        panel: Panel,
        value: Callable[[Entry], Any] = attrgetter("score"),
        **settings: Any,
    ) -> None:
        """A line of the plot for each setting, with each method's value and its interval."""
        places = {setting: place for place, setting in enumerate(panel)}
        for method, entries in _by_method(panel).items():
            color, marker = self._style(method)
            means, margins = zip(*map(value, entries.values()), strict=True)
            y, errors = [places[setting] for setting in entries], [m or 0 for m in margins]
            bars = axes.errorbar(means, y, xerr=errors, fmt=marker, color=color, mfc="none")
            self._handles[method] = self._handles[method] or bars
        axes.set_yticks(range(len(places)), list(places))
        axes.set(**{"xlabel": "SNR (dB)", "ylim": (len(places) - 0.5, -0.5)} | settings)
        axes.grid(alpha=0.25)

    def label(self, method: str) -> str:
        return self._labels.get(method, method)

    def write(self, rows: Sequence[Row]) -> list[Path]:
        """Write `<name>.csv`, `<name>.md` and `<name>.png` to the run's folder."""
        paths = [self.run.options.output / f"{self.run.name}.{s}" for s in ("csv", "md", "png")]
        write_rows(paths[0], rows)
        sections = [*self.sections, f"![The results above]({paths[2].name})", self.run.hardware()]
        with atomic_file(paths[1]) as file:
            file.write(("\n\n".join(sections) + "\n").encode())
        entries = list(self._handles.values()), list(map(self.label, self._handles))
        legend = self.figure.legend(*entries, loc="outside upper center", ncols=4, frameon=False)
        for label in legend.get_texts():  # which may hold the names of a user's checkpoints
            label.set_parse_math(False)
        write_figure(paths[2], self.figure, dpi=130)
        return paths

    def _style(self, method: str) -> tuple[str, str]:
        """The colour and the marker that `method` has throughout the figure."""
        self._handles.setdefault(method, None)
        number = list(self._handles).index(method)
        return f"C{number}", _MARKERS[number % len(_MARKERS)]


def _by_method(panel: Panel) -> dict[str, dict[Any, Entry]]:
    methods = dict.fromkeys(method for each in panel.values() for method in each)
    return {m: {setting: each[m] for setting, each in panel.items() if m in each} for m in methods}
