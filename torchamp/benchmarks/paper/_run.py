"""The experiment of Huang and Tran: each method's SNR by sparsity, noise and oversampling."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import torchamp
from torchamp import baselines
from torchamp.baselines._amp import oracle_model
from torchamp.benchmarks._harness import Options, Row, Run, Task, scored, signal_rows
from torchamp.benchmarks._networks import contenders, digest, load_networks
from torchamp.benchmarks.paper._problems import Batch, Cell, Experiment
from torchamp.benchmarks.paper._report import METHODS, write_report
from torchamp.channels import Gaussian, OneBit


def run_paper(
    options: Options,
    experiment: Experiment,
    methods: Sequence[str] | None = None,
    checkpoints: Sequence[str] = (),
) -> list[Path]:
    """Measure `methods` (by default all) and `checkpoints`, then report the whole folder."""
    networks = load_networks(checkpoints, options.device)
    own = contenders(networks)
    methods = [*_choose_methods(methods, experiment), *own]
    fixed = ("size", "trials", "trials_per_matrix", "matrix", "level")
    settings = {name: getattr(experiment, name) for name in fixed}
    run = Run("paper", options, settings | {name: digest(net) for name, net in networks.items()})

    @lru_cache(maxsize=1)
    def problems(cell: Cell) -> list[Batch]:
        return experiment.scored(cell, options)

    def measure(cell: Cell, method: str) -> list[Row]:
        if method == "state-evolution":
            return [{"snr_db": _predict(cell), "seconds": 0.0, "warned": False}]
        batches = problems(cell)
        sparsity = int(batches[0].x[0].count_nonzero())
        tuning = partial(experiment.tuning, cell, options)
        solve, channel = own.get(method) or (_solver(method, cell, sparsity, tuning), OneBit())
        results = [scored(solve, channel.measure(u), A, x, channel) for u, A, x in batches]
        return [row for each in results for row in signal_rows(each, warned=bool(each.flagged))]

    run.complete(
        Task({**cell._asdict(), "method": method}, partial(measure, cell, method))
        for cell in experiment.cells()
        for method in methods
    )
    return write_report(run, experiment)


def _solver(method: str, cell: Cell, sparsity: int, tuning: Callable[[], Batch]) -> Any:
    """`method`, with whatever it is told about the problems of `cell`."""
    match method:
        case "amp-pe":
            return torchamp.recover
        case "amp-oracle":
            prior, channel = oracle_model(cell.fraction, cell.noise_var)
            return partial(torchamp.recover, prior=prior, channel=channel)
        case "amp-awgn":
            return partial(torchamp.recover, channel=Gaussian(ideal=True))
        case "l1":
            u, A, x = tuning()
            return partial(baselines.l1, penalty=baselines.tune_l1(OneBit().measure(u), A, x))
    return partial(getattr(baselines, method.replace("-", "_")), sparsity=sparsity)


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
