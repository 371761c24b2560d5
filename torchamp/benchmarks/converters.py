"""SNR against the rate of sign flips, beside methods that ignore the flips or know their rate."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchamp
from torchamp import baselines
from torchamp._simulation import add_faults, draw_matrix, draw_signals, seeded
from torchamp.benchmarks._harness import Options, Row, Run, Task, signal_rows
from torchamp.benchmarks._networks import contenders, digest, load_networks
from torchamp.benchmarks._report import Report, csv_rows, group, summarise
from torchamp.channels import OneBit
from torchamp.priors import BernoulliGaussianMixture

_RATES = (0.0, 0.002, 0.01, 0.03, 0.1, 0.2)
_FRACTIONS = (0.02, 0.1)
_METHODS = ("recover", "told the rate", "ideal", "AOP", "BIHT")


def run_converters(
    options: Options, rates: Sequence[float] | None, checkpoints: Sequence[str] = ()
) -> list[Path]:
    """Measure every method at each of the `rates` of flips, then report the whole folder."""
    rates = rates or (_RATES[::4] if options.quick else _RATES)
    for rate in rates:
        OneBit(fault_rate=rate)  # raises an error for an invalid rate
    networks = load_networks(checkpoints, options.device)
    own = contenders(networks)
    run = Run("converters", options, {name: digest(net) for name, net in networks.items()})
    run.complete(
        Task(
            {"fraction": fraction, "rate": rate, "matrix": number}
            | ({"method": name} if name else {}),
            partial(_measure, options, fraction, rate, number, name and (name, *own[name])),
        )
        for number in range(1 if options.quick else 4)
        for fraction in _FRACTIONS
        for rate in rates
        for name in (None, *own)
    )
    return _report(run)


def _measure(options: Options, fraction: float, rate: float, number: int, own: Any) -> list[Row]:
    """A row for each signal and method: the user's `own` if any are given, or else `_METHODS`."""
    n, count = (300, 4) if options.quick else (1000, 25)
    generator = seeded(options.seed, "converters", str(fraction), number)
    A, x = draw_matrix(generator, 2 * n, n), draw_signals(generator, count, n, fraction)
    channel = own[2] if own else OneBit()
    y = add_faults(generator, clean := channel.measure(x @ A.T), channel, rate)
    sparsity, flips, found = int(x[0].count_nonzero()), (y != clean).sum(-1).tolist(), []

    def recover(y: Tensor, A: Tensor) -> Tensor:
        found.append((solution := torchamp.recover(y, A)).channel.fault_rate.mean().item())
        return solution.x

    def aop(y: Tensor, A: Tensor) -> Tensor:
        return torch.stack(
            [baselines.aop(v, A, sparsity, k) for v, k in zip(y, flips, strict=True)]
        )

    told = partial(torchamp.recover, channel=OneBit(fault_rate=rate, offset=0, fixed=True))
    ideal = partial(torchamp.recover, channel=OneBit(ideal=True))
    ours = recover, told, ideal, aop, partial(baselines.biht, sparsity=sparsity)
    methods = dict([own[:2]] if own else zip(_METHODS, ours, strict=True))
    table = torchamp.compare(methods, y, A.to(options.device), x, channel=channel)
    rates = {"recover": sum(found), "told the rate": rate}
    return [
        row
        for name, result in table.items()
        for row in signal_rows(result, method=name, fault_rate=rates.get(name, 0.0))
    ]


def _predict(fraction: float, rate: float) -> float:
    prior = BernoulliGaussianMixture(nonzero_fraction=fraction, variances=[1.0])
    channel = OneBit(noise_var=0.0, fault_rate=rate)
    return torchamp.state_evolution.predict(prior, channel, 2, 100).snr_db[-1].item()


def _report(run: Run) -> list[Path]:
    predicted = [
        {"fraction": fraction, "rate": rate, "method": "state evolution"}
        | {"snr_db": _predict(fraction, rate), "fault_rate": rate, "seconds": 0.0}
        for fraction, rate in group(run.rows(), "fraction", "rate")
    ]
    panels = summarise(run.rows() + predicted, "fraction", "rate", rival="ideal")
    report = Report(
        run,
        "# Converters",
        "Mean SNR in dB, without noise, at M = 2N, ± its 95% confidence interval. The gain is "
        "over the ideal channel, paired by signal. The CSV has the estimated rates.",
    )
    for axes, ((fraction,), panel) in zip(report.grid(1, 2)[0], panels.items(), strict=True):
        report.table(title := f"{fraction:.0%} non-zero", "Flipped", panel, "recover")
        report.curves(axes, panel, title=title, xlabel="Share of flipped signs")
    rows = csv_rows(panels, fault_rate=lambda e: e.mean("fault_rate"), seconds=lambda e: e.seconds)
    return report.write(rows)
