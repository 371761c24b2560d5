"""Turn a run's rows into confidence intervals, a CSV, a Markdown page and a figure."""

import statistics
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from scipy.stats import theilslopes

from torchamp._files import atomic_file, write_figure
from torchamp._files.writing import write_rows
from torchamp._numerics.statistics import Interval, interval
from torchamp.benchmarks._harness import Row, Run


def group(rows: Iterable[Row], *columns: str) -> dict[tuple[Any, ...], list[Row]]:
    """`rows`, gathered by their values in `columns`, in order of first appearance."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[column] for column in columns), []).append(row)
    return groups


def mean_of(rows: Iterable[Row], column: str = "snr_db") -> Interval:
    return interval([row[column] for row in rows])


def gain_of(rows: Iterable[Row], rivals: Iterable[Row], column: str = "snr_db") -> Interval:
    """The mean gain over the `rivals`: the rows of another method on the same problems."""
    return interval([a[column] - b[column] for a, b in zip(rows, rivals, strict=True)])


def times_by_depth(times: Sequence[float]) -> list[float]:
    """Smooth the `times` of networks of 1, 2, … layers with a robust (Theil–Sen) straight line.

    All layers cost the same, but each depth is timed separately, so on a busy machine a deeper
    network can seem quicker. The slope is limited so that the line neither falls nor goes below
    zero.
    """
    depths = range(1, len(times) + 1)
    if len(times) < 2:
        return list(times)
    slope, middle = theilslopes(times, depths).slope, statistics.median(times)
    slope = min(max(slope, 0), middle / statistics.median(depths))
    return [float(middle + slope * (depth - statistics.median(depths))) for depth in depths]


def markdown_table(rows: Sequence[Mapping[str, object]]) -> str:
    """A table with a column for every key in `rows`, and a dash where a row lacks one."""
    columns = _columns(rows)
    body = [[str(row.get(column, "–")) for column in columns] for row in rows]
    lines = [columns, ["---"] * len(columns), *body]
    return "\n".join(f"| {' | '.join(c.replace('|', '&#124;') for c in line)} |" for line in lines)


def plot_intervals(axes: Axes, points: Mapping[float, Interval], **style: Any) -> None:
    """Draw a line through the means of `points`, over a band of their confidence intervals."""
    x = sorted(points)
    means, margins = zip(*(points[at] for at in x), strict=True)
    (line,) = axes.plot(x, means, **style)
    low = [mean - (margin or 0) for mean, margin in zip(means, margins, strict=True)]
    high = [mean + (margin or 0) for mean, margin in zip(means, margins, strict=True)]
    axes.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def write_report(run: Run, rows: Sequence[Row], markdown: str, figure: Figure) -> list[Path]:
    """Write `<name>.csv`, `<name>.md` and `<name>.png` to the run's folder; return their paths.

    The page is `markdown`, then the figure and the hardware.
    """
    table, page, picture = (run.options.output / f"{run.name}.{s}" for s in ("csv", "md", "png"))
    write_rows(table, rows)
    sections = [markdown.strip(), f"![The results above]({picture.name})", run.hardware()]
    with atomic_file(page) as file:
        file.write(("\n\n".join(sections) + "\n").encode())
    for legend in figure.findobj(Legend):  # which may hold the names of a user's checkpoints
        for label in legend.get_texts():
            label.set_parse_math(False)
    write_figure(picture, figure, dpi=130)
    return [table, page, picture]


def _columns(rows: Iterable[Mapping[str, object]]) -> list[str]:
    return list(dict.fromkeys(column for row in rows for column in row))
