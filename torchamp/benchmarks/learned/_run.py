"""Trained networks against classical ones of the same depth, on and off the training problems."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor

from torchamp import UnrolledAMP, load
from torchamp._network import built_in
from torchamp._simulation import snr_db
from torchamp.baselines._amp import oracle_model
from torchamp.benchmarks._harness import Options, Row, Run, Task, layer_rows, scored
from torchamp.benchmarks._networks import digest, load_networks, takes_signs
from torchamp.benchmarks._report import Report, csv_rows, last_layers, summarise
from torchamp.benchmarks.learned._problems import (
    SIGNALS_PER_MATRIX,
    UNSHIFTED,
    Experiment,
    Setting,
)
from torchamp.channels import Channel, OneBit
from torchamp.layers._damping import Damping
from torchamp.operators import Matrix
from torchamp.priors import BernoulliGaussianMixture, Prior
from torchamp.training import RecoveryData
from torchamp.training._data import Split

Problem = tuple[Tensor, Tensor, Tensor]  # y, A and x

METHODS = {
    "default": "Built-in",
    "tuned": "Built-in, tuned",
    "fitted": "Built-in, tuned, fitted start",
    "learned-only": "Learned only",
    "learned": "Learned + built-in",
    "oracle": "Oracle",
    "gvamp": "GVAMP",
}
_DAMPINGS = (1.0, 0.9, 0.8, 0.6, 0.4, 0.3, 0.25, 0.2, 0.15, 0.1, 0.05)
_UPDATE_DAMPINGS = (1.0, 0.3, 0.1, 0.001)
_MILD_DAMPINGS = (1.0, 0.8, 0.6)  # for an algorithm that suits the matrix
_TUNING_MATRICES = 4
_SIGNS = OneBit()


def run_learned(
    options: Options, experiment: Experiment, checkpoints: Sequence[str] = ()
) -> list[Path]:
    """Measure every method and `checkpoints` on each family, then report the whole folder."""
    extra = load_networks(checkpoints, options.device)
    for name, own in list(extra.items()):  # the other methods take signs
        if not takes_signs(own.channel):
            extra[f"built-in, with the channel of {name}"] = built_in(own, own.channel)
    names = [f"{family}{twin}" for family in experiment.families for twin in ("", "-learned-only")]
    networks = {name: load(name).to(options.device) for name in names} | extra
    settings = {f"{family} data": experiment.setting(family) for family in experiment.families}
    digests = {name: digest(network) for name, network in networks.items()}
    run = Run("learned", options, {"matrices": experiment.matrices} | settings | digests)
    shifts = {family: experiment.shifts(family, options.quick) for family in experiment.families}

    @lru_cache(maxsize=2)
    def problems(family: str, shift: str, split: Split, channel: Channel = _SIGNS) -> list[Problem]:
        count = experiment.matrices if split == "test" else 1 if options.quick else _TUNING_MATRICES
        return _draw(shifts[family][shift], split, count, channel, options)

    @cache
    def network(family: str, method: str, shift: str = UNSHIFTED) -> UnrolledAMP:
        trained, twin = networks[family], networks[f"{family}-learned-only"]
        depth, tuning = len(trained.layers), partial(problems, family, shift, "train")
        match method:
            case "default":
                return UnrolledAMP(depth)
            case "tuned" | "fitted":
                prior = twin.prior if method == "fitted" else None
                return _best(_constant_dampings(depth, prior), tuning())
            case "learned-only":
                return twin
            case "learned":
                return trained
            case "oracle":
                return _best(_oracles(depth, shifts[family][shift]), tuning())
            case "gvamp":
                return _best(_mild_dampings(depth, algorithm="gvamp"), tuning())
        return networks[method]

    def measure(family: str, shift: str, method: str) -> Iterator[Row]:
        solver = network(family, method, shift if method == "oracle" else UNSHIFTED)
        for problem in problems(
            family, shift, "test", solver.channel if method in extra else _SIGNS
        ):
            rows = layer_rows(scored(solver, *problem, solver.channel))
            yield from rows if shift == UNSHIFTED else rows[-1:]

    run.complete(
        Task(
            {"family": family, "shift": shift, "method": method},
            partial(measure, family, shift, method),
        )
        for family in shifts
        for shift in shifts[family]
        for method in [*METHODS, *extra]
    )
    return _report(run, experiment)


def _draw(
    setting: Setting, split: Split, count: int, channel: Channel, options: Options
) -> list[Problem]:
    sizes = {"batch_size": SIGNALS_PER_MATRIX, "held_out": count * SIGNALS_PER_MATRIX}
    data = RecoveryData(**setting | sizes | {"seed": options.seed})
    batches = (data.draw(split, number, channel) for number in range(count))
    return [cast(Problem, tuple(t.to(options.device) for t in batch[:3])) for batch in batches]


def _constant_dampings(depth: int, prior: Prior | None) -> Iterator[UnrolledAMP]:
    """The two weights that training sets for each layer, here the same in all."""
    for damping, update_damping in itertools.product(_DAMPINGS, _UPDATE_DAMPINGS):
        network = UnrolledAMP(depth, prior=prior, damping=damping)
        for layer in network.layers:
            layer.update_damping = Damping(update_damping, trainable=False)
        yield network


def _mild_dampings(depth: int, **options: Any) -> Iterator[UnrolledAMP]:
    return (UnrolledAMP(depth, damping=damping, **options) for damping in _MILD_DAMPINGS)


def _oracles(depth: int, setting: Setting) -> Iterator[UnrolledAMP]:
    fraction = setting["nonzero_fraction"]
    prior, channel = oracle_model(fraction, setting["noise_var"])
    if setting["signals"] == "binary":
        prior = BernoulliGaussianMixture(
            nonzero_fraction=fraction, weights=[1, 1], means=[-1, 1], variances=[0, 0], fixed=True
        )
    algorithm = "gamp" if setting["matrix"] == "gaussian" else "gvamp"
    return _mild_dampings(depth, prior=prior, channel=channel, algorithm=algorithm)


@torch.no_grad()
def _best(networks: Iterable[UnrolledAMP], problems: Sequence[Problem]) -> UnrolledAMP:
    factorised = [(y, Matrix(A), x) for y, A, x in problems]  # each keeps its SVD

    def total_snr(network: UnrolledAMP) -> float:
        return sum(float(snr_db(network(y, A).x, x).mean()) for y, A, x in factorised)

    return max(networks, key=total_snr)


def _report(run: Run, experiment: Experiment) -> list[Path]:
    panels = summarise(run.rows(), "family", "shift", "layers", rival="tuned")
    families = [family for family, shift in panels if shift == UNSHIFTED]
    text = _describe(experiment, run.options.seed)
    report = Report(run, "# Learned against built-in estimation", text, labels=METHODS)
    last = {family: last_layers(panels[family, UNSHIFTED]) for family in families}
    report.table("Milliseconds per signal", "Family", last, form=lambda e: f"{1e3 * e.seconds:.2f}")
    for family, axes in zip(families, report.grid(3, len(families)).T, strict=True):
        shifts = {
            shift: last_layers(panel) for (of, shift), panel in panels.items() if of == family
        }
        report.table(f"Shifts away from {family}", "Shift", shifts, "learned")
        by_layer = panels[family, UNSHIFTED]
        report.curves(axes[0], by_layer, title=family, xlabel="Layer")
        report.curves(
            axes[1], by_layer, at=lambda e: 1e3 * e.seconds, xlabel="ms per signal", xscale="log"
        )
        trained = {
            shift: {
                method: entry
                for method, entry in each.items()
                if method.startswith("learned") and entry.gain
            }
            for shift, each in shifts.items()
        }
        report.dots(axes[2], trained, lambda e: e.gain, xlabel="Gain over built-in, tuned (dB)")
    return report.write(csv_rows(panels, ms_per_signal=lambda entry: 1e3 * entry.seconds))


def _describe(experiment: Experiment, seed: int) -> str:
    setting = experiment.setting(experiment.families[0])
    changes = [f"{k} {v}" for k in ("matrix", "level") if (v := getattr(experiment, k)) is not None]
    changed = f" In place of each family's own: {', '.join(changes)}." if changes else ""
    return (
        f"N = {setting['size']}, M/N = {setting['ratio']:g}, {setting['nonzero_fraction']:.0%} "
        f"non-zero, noise variance {setting['noise_var']:g}, seed {seed}.{changed} Each entry is "
        f"the mean SNR in dB of {SIGNALS_PER_MATRIX} unseen signals on each of "
        f"{experiment.matrices} unseen matrices, at unit norm and capped at 60 dB, ± its 95% "
        'confidence interval across the matrices. Gains are over "tuned", paired by matrix.\n\n'
        '"Built-in" is the untrained, undamped network. "Tuned" has the best constant damping of '
        "the messages and of the parameter updates, chosen on the unshifted training problems. "
        '"Fitted start" also starts from a mixture that is fitted to the training signals. '
        '"Learned only" has no EM or Newton updates. GVAMP has built-in estimation and tuned '
        f"damping, and its time includes one SVD for each {SIGNALS_PER_MATRIX} signals. The oracle "
        "is told the true prior and noise; it is GAMP on Gaussian matrices and GVAMP on the "
        "others, with its damping tuned for each shift. A method near or below 0 dB has failed. "
        "The figure divides the time of a call evenly among its layers, so it flatters a shallow "
        "GVAMP, whose SVD comes first."
    )
