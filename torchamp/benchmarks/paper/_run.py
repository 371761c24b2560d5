"""The experiment of Huang and Tran: each method's SNR by sparsity, noise and oversampling."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from pathlib import Path

import torch
from torch import Tensor, nn

import torchamp
from torchamp import baselines
from torchamp._methods import timed
from torchamp._simulation import snr_db
from torchamp.baselines._amp import oracle_model
from torchamp.benchmarks._harness import Options, Row, Run, Task
from torchamp.benchmarks._networks import digest, load_networks
from torchamp.benchmarks.paper._problems import Batch, Cell, Experiment
from torchamp.benchmarks.paper._report import METHODS, report

Solver = Callable[[Tensor, Tensor], Tensor]


def run_paper(
    options: Options,
    experiment: Experiment,
    methods: Sequence[str] | None = None,
    checkpoints: Sequence[str] = (),
) -> list[Path]:
    """Measure `methods` (by default all) and `checkpoints`, then report the whole folder."""
    networks = load_networks(checkpoints, options.device)
    methods = [*_choose_methods(methods, experiment), *networks]
    fixed = ("size", "trials", "trials_per_matrix", "matrix", "level")
    settings = {name: getattr(experiment, name) for name in fixed}
    run = Run("paper", options, settings | {name: digest(net) for name, net in networks.items()})

    @lru_cache(maxsize=1)
    def scored(cell: Cell) -> list[Batch]:
        return experiment.scored(cell, options)

    def measure(cell: Cell, method: str) -> list[Row]:
        if method == "state-evolution":
            return [{"snr_db": _predict(cell)}]
        batches = scored(cell)
        sparsity = int(batches[0].x[0].count_nonzero())
        tuning = partial(experiment.tuning, cell, options)
        solve = _solver(method, cell, sparsity, tuning, networks)
        return [row for batch in batches for row in _score(solve, batch, options.device)]

    run.complete(
        Task({**cell._asdict(), "method": method}, partial(measure, cell, method))
        for cell in experiment.cells()
        for method in methods
    )
    return report(run, experiment)


def _solver(
    method: str,
    cell: Cell,
    sparsity: int,
    tuning: Callable[[], Batch],
    networks: Mapping[str, nn.Module],
) -> Solver:
    """`method`, with whatever it is told about the problems of `cell`."""
    match method:
        case "amp-pe":
            return lambda y, A: torchamp.recover(y, A).x
        case "amp-oracle":
            return lambda y, A: baselines.amp_oracle(y, A, cell.fraction, cell.noise_var)
        case "amp-awgn":
            return baselines.amp_awgn
        case "l1":
            return partial(baselines.l1, penalty=baselines.tune_l1(*tuning()))
        case "biht" | "iht" | "omp" | "cosamp" | "back-projection":
            return partial(getattr(baselines, method.replace("-", "_")), sparsity=sparsity)
        case _:
            return lambda y, A: networks[method](y, A).x


@torch.no_grad()
def _score(solve: Solver, batch: Batch, device: str) -> Iterator[Row]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", torchamp.ConvergenceWarning)
        estimate, seconds = timed(lambda: solve(batch.y, batch.A), device)
    warned = any(issubclass(w.category, torchamp.ConvergenceWarning) for w in caught)
    for snr in snr_db(estimate, batch.x).tolist():
        yield {"snr_db": snr, "seconds": seconds / len(batch.x), "warned": warned}


def _predict(cell: Cell) -> float:
    prior, channel = oracle_model(cell.fraction, cell.noise_var)
    return torchamp.state_evolution.predict(prior, channel, cell.ratio).snr_db[-1].item()


def _choose_methods(methods: Sequence[str] | None, experiment: Experiment) -> Sequence[str]:
    available = [m for m in METHODS if m != "state-evolution" or experiment.matrix == "gaussian"]
    for method in methods or ():
        if method not in available:
            raise ValueError(
                f"There is no method {method!r} for {experiment.matrix} matrices. "
                f"Choose from: {' '.join(available)}."
            )
    return methods or available
