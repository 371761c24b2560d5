"""Trained networks against classical ones of the same depth, on and off the training problems."""

import copy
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
from torchamp.benchmarks._harness import Options, Row, Run, Task, scored
from torchamp.benchmarks._networks import digest, load_networks, takes_signs
from torchamp.benchmarks.learned._problems import (
    SIGNALS_PER_MATRIX,
    UNSHIFTED,
    Experiment,
    Setting,
)
from torchamp.benchmarks.learned._report import METHODS, report
from torchamp.channels import Channel, OneBit
from torchamp.layers import Layer
from torchamp.layers._damping import Damping
from torchamp.operators import Matrix
from torchamp.priors import BernoulliGaussianMixture, Prior
from torchamp.training import RecoveryData
from torchamp.training._data import Split

Problem = tuple[Tensor, Tensor, Tensor]  # y, A and x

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
        depth, channel = len(solver.layers), solver.channel if method in extra else _SIGNS
        for layers in range(1 if shift == UNSHIFTED else depth, depth + 1):
            yield from _score(solver, layers, problems(family, shift, "test", channel))

    run.complete(
        Task(
            {"family": family, "shift": shift, "method": method},
            partial(measure, family, shift, method),
        )
        for family in shifts
        for shift in shifts[family]
        for method in [*METHODS, *extra]
    )
    return report(run, experiment)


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


def _score(network: UnrolledAMP, layers: int, problems: Sequence[Problem]) -> Iterator[Row]:
    """One row for each matrix, from the first `layers` layers of `network`."""
    network = copy.deepcopy(network)
    del network.layers[layers:]
    first = cast(Layer, network.layers[0])
    dampings = {"damping": first.damping.value if first.damping else 1.0}
    dampings["update_damping"] = first.update_damping.value
    for problem in problems:
        result = scored(network.forward, *problem, network.channel)
        yield {"layers": layers, "snr_db": result.snr_db, "seconds": result.seconds, **dampings}
