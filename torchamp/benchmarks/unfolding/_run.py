"""Train every network for one matrix, and measure its error and its time after each layer."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchamp import UnrolledAMP
from torchamp._methods import timed
from torchamp._simulation import seeded
from torchamp.benchmarks._harness import Options, Row, Run, Task
from torchamp.benchmarks._networks import imported
from torchamp.benchmarks.unfolding._problems import DEPTH, RATIOS, Problem
from torchamp.benchmarks.unfolding._report import report
from torchamp.benchmarks.unfolding._rivals import ALISTA, LAMP, LISTA
from torchamp.channels import Channel
from torchamp.operators import Matrix

_TIMED_BATCH, _TIMINGS = 32, 5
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
    "GVAMP, untrained": _ours("gvamp"),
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
    return report(run, list(METHODS))


def _measure(name: str, method: Method, options: Options) -> Iterator[Row]:
    """A row for each layer. Training with a quarter of the steps too shows if more would help."""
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
        with torch.no_grad():
            errors.append(problem.nmse_db(_estimates(network, problem, matrix, y), x).tolist())
    budget = {"size": n, "steps": steps, "batch": method.batch, "training_seconds": seconds}
    times = _times(network, problem, matrix, y[:_TIMED_BATCH], len(errors[-1]), options.device)
    for layer, (error, early, time) in enumerate(zip(errors[-1], errors[0], times, strict=True), 1):
        yield {"layers": layer, "nmse_db": error, "quarter_db": early, "seconds": time} | budget


def _estimates(network: nn.Module, problem: Problem, matrix: Matrix, y: Tensor) -> list[Tensor]:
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
        problem.nmse_db(_estimates(network, problem, matrix, y), x).mean().backward()
        if not nn.utils.clip_grad_norm_(weights, _LONGEST_GRADIENT).isfinite():
            optimizer.zero_grad()
        optimizer.step()
        schedule.step()


@torch.no_grad()
def _times(
    network: nn.Module, problem: Problem, matrix: Matrix, y: Tensor, depth: int, device: str
) -> list[float]:
    """The seconds per signal of the first 1, 2, …, `depth` layers: the best of several runs."""
    calls: list[Callable[[], object]] = []
    for layers in range(1, depth + 1):
        part = copy.deepcopy(network)
        if isinstance(part, UnrolledAMP):
            del part.layers[layers:]
            calls.append(partial(part, y, matrix))
            continue
        for weight in part.parameters():
            weight.data = weight.data[:layers] if weight.ndim == 1 else weight.data
        calls.append(partial(part, problem.as_values(y)))
    rounds = [[timed(call, device)[1] / len(y) for call in calls] for _ in range(_TIMINGS)]
    return [min(times) for times in zip(*rounds, strict=True)]
