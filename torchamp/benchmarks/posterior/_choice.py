"""Whether the score picks the best prior and basis, on problems like those of the gallery."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pywt
import torch
from torch import Generator, Tensor
from torch.nn.functional import avg_pool2d

from torchamp import posterior
from torchamp._simulation import add_noise, draw_matrix, draw_signals, seeded, snr_db
from torchamp.benchmarks._harness import Options, Row
from torchamp.channels import Channel, Gaussian, OneBit, Quantized
from torchamp.operators import (
    Convolution,
    Cosine,
    Hadamard,
    Operator,
    RandomTransform,
    Samples,
    Wavelet,
    as_operator,
)
from torchamp.priors import Clustered, NonNegative, Smooth, Symbols

_NOISE = 1e-3  # of the power of A·x


class Case(NamedTuple):
    """A signal in its own shape, and how it is measured. `gaps` is the length of missing runs."""

    x: Tensor
    A: Any
    channel: Channel = Gaussian()
    gaps: int = 0


def _ecg() -> Tensor:
    x = torch.tensor(pywt.data.ecg()[:512], dtype=torch.float32)
    return (x - x.mean()) / x.std()


def _photograph() -> Tensor:
    x = avg_pool2d(torch.tensor(pywt.data.camera(), dtype=torch.float32)[None], 16)[0]
    return (x - x.mean()) / x.std()


def _chord(generator: Generator) -> Tensor:
    x = Cosine(256).H(draw_signals(generator, 1, 256, 0.05)[0])
    return x / x.std()


def _steps(generator: Generator) -> Tensor:
    return draw_signals(generator, 1, 256, 0.03)[0].cumsum(0)


def _spikes(generator: Generator, n: int = 192) -> Tensor:
    return draw_signals(generator, 1, n, 0.04)[0]


def _ricker() -> Operator:
    t = torch.arange(-15, 16) / 3
    return Convolution((1 - t**2) * (-(t**2) / 2).exp(), 192)


def _every(n: int) -> Operator:
    return Samples(n, torch.ones(n, dtype=torch.bool))


CASES: dict[str, Callable[[Generator], Case]] = {
    "ECG from signs": lambda g: Case(_ecg(), RandomTransform(2048, 512), OneBit()),
    "Photograph from signs": lambda g: Case(_photograph(), RandomTransform(2048, 1024), OneBit()),
    "Single-pixel camera": lambda g: Case(_photograph(), Hadamard((32, 32), 300)),
    "Comparator": lambda g: Case(_spikes(g), draw_matrix(g, 768, 192), OneBit()),
    "Deconvolution": lambda g: Case(_spikes(g), _ricker(), Quantized.uniform(4, 0.3)),
    "Positive spikes": lambda g: Case(_spikes(g).abs(), draw_matrix(g, 40, 192)),
    "Symbols": lambda g: Case(
        torch.randn(64, generator=g).sign(), draw_matrix(g, 96, 64), Quantized.uniform(3, 0.5)
    ),
    "Declipping": lambda g: Case(_chord(g), _every(256), Quantized.uniform(8, 1 / 200)),
    "ECG, single gaps": lambda g: Case(_ecg(), _every(512), gaps=1),
    "ECG, gaps of 8": lambda g: Case(_ecg(), _every(512), gaps=8),
    "Chord, gaps of 8": lambda g: Case(_chord(g), _every(256), gaps=8),
    "Steps, gaps of 4": lambda g: Case(_steps(g), _every(256), gaps=4),
}


def choice(options: Options, name: str, number: int) -> Iterator[Row]:
    """A row for each model. A quarter of a record with gaps is missing."""
    generator, device = seeded(options.seed, name, number), torch.device(options.device)
    x, A, channel, gaps = CASES[name](generator)
    z, mask = as_operator(A)(x.flatten()), None
    y = channel.measure(add_noise(generator, z, _NOISE * float(z.square().mean())))
    if gaps:
        mask = (torch.rand(len(z) // gaps, generator=generator) > 0.25).repeat_interleave(gaps)
    shape, A = tuple(x.shape), as_operator(A).to(device)
    db4, haar = (Wavelet(shape, kind, device=device) for kind in ("db4", "haar"))
    models = {
        "sparse": (None, None),
        "cosines": (Cosine(shape, device=device).H, None),
        "Haar": (haar, None),
        "db4": (db4, None),
        "db4, Clustered": (db4, Clustered(db4)),
        "Smooth": (None, Smooth(shape)),
        "NonNegative": (None, NonNegative()),
    } | ({"Symbols": (None, Symbols([-1, 1]))} if name == "Symbols" else {})
    for model, (basis, prior) in list(models.items())[: 2 if options.quick else None]:
        through, prior = A if basis is None else A @ basis, prior and prior.to(device)
        found = posterior(y, through, prior=prior, channel=channel, mask=mask)
        estimate = found.solution.x if basis is None else basis(found.solution.x)
        snr = snr_db(estimate.cpu(), x.flatten(), unit_norm=not channel.carries_scale)
        yield {"model": model, "snr_db": float(snr), "score_db": float(found.score)}
