"""Time and peak memory as the batch, M·N and the depth each grow tenfold."""

from collections.abc import Callable, Iterator
from functools import partial

from torchamp._methods import timed
from torchamp._network import UnrolledAMP
from torchamp._recover import recover
from torchamp._simulation import snr_db
from torchamp.benchmarks._harness import Options, Row
from torchamp.benchmarks.speed._census import Census
from torchamp.benchmarks.speed._problems import Experiment, Problem, draw

_DEPTH = 5


def _recover(problem: Problem, depth: int) -> None:
    recover(problem.y, problem.A, algorithm="gamp", max_iterations=depth, tol=0)


def _train(problem: Problem, depth: int, recompute: bool) -> None:
    net = UnrolledAMP(depth, learn=("damping", "init")).to(problem.A.device)
    snr_db(net(problem.y, problem.A, recompute=recompute).x, problem.x).mean().backward()


# What runs, and which of (batch, M·N, depth) is ten times as large in the second run.
CASES: dict[str, tuple[Callable[[Problem, int], None], tuple[int, int, int]]] = {
    "recover: batch": (_recover, (10, 1, 1)),
    "recover: M·N": (_recover, (1, 10, 1)),
    "recover: iterations": (_recover, (1, 1, 10)),
    "training: layers": (partial(_train, recompute=False), (1, 1, 10)),
    "training with recompute: layers": (partial(_train, recompute=True), (1, 1, 10)),
}


def measure(name: str, experiment: Experiment, options: Options) -> Iterator[Row]:
    """A row for each repeat, with the small and the large run side by side."""
    work, growth = CASES[name]
    runs, peaks = {}, {}
    for size, (batch, entries, depth) in {"small": (1, 1, 1), "large": growth}.items():
        n, signals = round(experiment.size * entries**0.5), max(experiment.batch // 8, 1) * batch
        problem = draw((options.seed,), n, experiment.ratio, signals, options.device, noise=0.02)
        runs[size] = partial(work, problem, _DEPTH * depth)
        with Census() as census:
            runs[size]()
        peaks[f"{size}_megabytes"] = census.peak_bytes / 1e6
    for _ in range(max(experiment.repeats // 4, 2)):
        yield peaks | {
            f"{size}_seconds": timed(run, options.device)[1] for size, run in runs.items()
        }
