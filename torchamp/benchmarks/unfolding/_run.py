"""Train every network for one matrix, and measure its error and its time after each layer."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import methodcaller
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchamp import UnrolledAMP
from torchamp._methods import run_method, timed
from torchamp._simulation import seeded
from torchamp.benchmarks._harness import Options, Row, Run, Task
from torchamp.benchmarks._networks import imported
from torchamp.benchmarks._report import Report, csv_rows, last_layers, summarise
from torchamp.benchmarks.unfolding._problems import (
    DEPTH,
    FRACTION,
    PUBLISHED,
    RATIOS,
    SNR_DB,
    Problem,
)
from torchamp.benchmarks.unfolding._rivals import ALISTA, LAMP, LISTA
from torchamp.channels import Channel
from torchamp.operators import Matrix

_BATCHES = 8  # of test signals, across which the intervals are taken
_TIMED_BATCH, _TIMINGS = 32, 5
_SHOWN = 1, 4, 6, 10  # layers
_RIVAL = "GVAMP, untrained"
_LONGEST_GRADIENT = 1.0


class Method(NamedTuple):
    """How to build a network from A and the channel, and its budget of training."""

    build: Callable[[Tensor, Channel], nn.Module]
    steps: int = 0
    batch: int = 0
    rate: float = 0.03


def _rival(kind: Any, steps: int) -> Method:
    return Method(lambda A, channel: kind(A, DEPTH), steps, 256)


def _ours(algorithm: Any, *learn: str) -> Method:
    def build(A: Tensor, channel: Channel) -> nn.Module:
        return UnrolledAMP(DEPTH, channel=channel, algorithm=algorithm, learn=learn)

    return Method(build, *((400, 32) if learn else ()))


METHODS = {
    "LISTA": _rival(LISTA, 4000),
    "ALISTA": _rival(ALISTA, 800),
    "LAMP": _rival(LAMP, 600),
    "GAMP, untrained": _ours("gamp"),
    "GAMP, trained": _ours("gamp", "damping", "init"),
    _RIVAL: _ours("gvamp"),
    "GVAMP, learned estimator": _ours("gvamp", "damping", "init", "estimator"),
}


def run_unfolding(options: Options, variants: Sequence[str] = ()) -> list[Path]:
    """Train and measure every method and the user's `variants`, then report the whole folder."""
    own = {name: METHODS["GAMP, trained"]._replace(build=imported(name)) for name in variants}
    run = Run("unfolding", options, {})
    run.complete(
        Task({"problem": problem, "method": name}, partial(_measure, problem, method, options))
        for problem in RATIOS
        for name, method in (METHODS | own).items()
    )
    return _report(run)


def _measure(name: str, method: Method, options: Options) -> Iterator[Row]:
    """A row for each layer and batch. A quarter of the steps shows whether more would help."""
    n, shortening, held_out = (100, 40, 128) if options.quick else (500, 1, 2048)
    problem, steps = Problem.of(name, n, options.seed, options.device), method.steps // shortening
    y, x = problem.draw(seeded(options.seed, "test"), held_out)
    matrix, errors = Matrix(problem.A), []  # `Matrix` caches its SVD
    for count in (steps // 4, steps) if steps else (0,):
        with torch.random.fork_rng([]):
            torch.manual_seed(options.seed)
            network = method.build(problem.A, problem.channel).to(options.device)
        train = partial(_train, network, problem, matrix, method._replace(steps=count), options)
        seconds = timed(train, options.device)[1]
        solve = partial(_estimates, network, problem)
        batches = zip(y.chunk(_BATCHES), x.chunk(_BATCHES), strict=True)
        errors.append(
            [problem.nmse_db(run_method(solve, v, matrix, {}).answers, t) for v, t in batches]
        )
    whole = network if isinstance(network, UnrolledAMP) else solve
    trials = [run_method(whole, y[:_TIMED_BATCH], matrix, {}) for _ in range(_TIMINGS)]
    step = min(trial.seconds for trial in trials) / _TIMED_BATCH / len(trials[0].answers)
    budget = {"size": n, "steps": steps, "batch": method.batch, "training_seconds": seconds}
    for batch in zip(errors[-1], errors[0], strict=True):
        for k, (error, early) in enumerate(torch.stack(batch, -1).tolist(), 1):
            yield {"layers": k, "nmse_db": error, "quarter_db": early, "seconds": k * step} | budget


def _estimates(network: nn.Module, problem: Problem, y: Tensor, matrix: Matrix) -> list[Any]:
    if isinstance(network, UnrolledAMP):
        return [solution.x for solution in network.trajectory(y, matrix)]
    return network(problem.as_values(y))


def _train(
    network: nn.Module, problem: Problem, matrix: Matrix, method: Method, options: Options
) -> None:
    """Adam on fresh signals. The loss is the NMSE in dB, averaged over the layers."""
    if not (method.steps and (weights := list(network.parameters()))):
        return
    optimizer, generator = torch.optim.Adam(weights, method.rate), seeded(options.seed, "train")
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, method.steps)
    for _ in range(method.steps):
        y, x = problem.draw(generator, method.batch)
        optimizer.zero_grad()
        problem.nmse_db(_estimates(network, problem, y, matrix), x).mean().backward()
        if not nn.utils.clip_grad_norm_(weights, _LONGEST_GRADIENT).isfinite():
            optimizer.zero_grad()
        optimizer.step()
        schedule.step()


def _report(run: Run) -> list[Path]:
    size = run.rows()[0]["size"]
    panels = summarise(run.rows(), "problem", "layers", rival=_RIVAL, score="nmse_db")
    report = Report(
        run,
        "# Unrolled networks",
        f"NMSE in dB, where lower is better, ± its 95% confidence interval across {_BATCHES} "
        f"batches. N = {size}, {FRACTION:.0%} non-zero, noise at {SNR_DB} dB, and one Gaussian "
        "matrix for each problem. LISTA, ALISTA and LAMP were made for analogue values, and take "
        f"signs as such. Times are for a batch of {_TIMED_BATCH}, without what depends on the "
        "matrix alone, such as an SVD. If a quarter of the steps loses much, more would help.",
    )
    for ((problem,), panel), axes in zip(panels.items(), report.grid(2, 2).T, strict=True):
        table = [
            {"Method": method}
            | {f"Layer {k}": f"{panel[k][method].score:.1f}" for k in _SHOWN if method in panel[k]}
            | {f"Less that of {_RIVAL}": f"{last.gain:+.2f}" if last.gain else "–"}
            | {"ms per signal": f"{1e3 * last.seconds:.3f}"}
            | {
                "Training": "{steps} steps of {batch}, {training_seconds:.0f} s".format(
                    **last.rows[0]
                )
            }
            | {"A quarter loses": f"{last.mean('quarter_db') - last.score.mean:.1f}"}
            for method, last in last_layers(panel).items()
        ]
        for method, points in PUBLISHED.items() if (problem, size) == ("analogue", 500) else ():
            table.append({"Method": method} | {f"Layer {k}": str(v) for k, v in points.items()})
        report.add(title := f"{problem.capitalize()}, M/N = {RATIOS[problem]:g}", "", table)
        report.curves(axes[0], panel, title=title, xlabel="Layer", ylabel="NMSE (dB)")
        report.curves(
            axes[1],
            panel,
            at=lambda e: 1e3 * e.seconds,
            xlabel="ms per signal",
            xscale="log",
            ylabel="NMSE (dB)",
        )
    others = "quarter_db", "seconds", "size", "steps", "batch", "training_seconds"
    return report.write(csv_rows(panels, **{name: methodcaller("mean", name) for name in others}))
