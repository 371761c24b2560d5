"""How often the posterior's intervals and inclusion probabilities are right, and their cost."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchamp import posterior
from torchamp._methods import timed
from torchamp._simulation import add_noise, draw_matrix, draw_signals, seeded
from torchamp.benchmarks._harness import Options, Row
from torchamp.channels import Gaussian, OneBit

MATRICES = "random", "correlated", "blur"
CHANNELS = {"analogue": Gaussian(), "signs": OneBit()}
LEVELS = 0.5, 0.68, 0.8, 0.9, 0.95, 0.99
CHANCES = 0.0, 0.05, 0.25, 0.5, 0.75, 0.95, 1.001  # the edges of the bins of inclusion
PARTS = "all entries", "non-zero entries", "W·x"
_FRACTION, _NOISE = 0.08, 0.01  # of non-zeros, and of the power of A·x
_CORRELATION, _BLUR = 0.9, 1.5  # of neighbouring columns, and the pulse's deviation in entries


def calibration(options: Options, matrix: str, channel: str, number: int) -> Iterator[Row]:
    """One row of sums for a matrix and its signals. W has running sums of eight entries."""
    generator = seeded(options.seed, "posterior", matrix, number)
    n, count = (32, 2) if options.quick else (128, 16)
    if matrix == "blur":
        A = (-0.5 * ((torch.arange(2 * n)[:, None] / 2 - torch.arange(n)) / _BLUR) ** 2).exp()
    elif matrix == "correlated":
        A = draw_matrix(generator, 2 * n, n, "correlated", _CORRELATION)
    else:
        A = draw_matrix(generator, 2 * n, n)
    x = normalize(draw_signals(generator, count, n, _FRACTION), dim=-1)
    z = x @ A.T
    y = CHANNELS[channel].measure(add_noise(generator, z, _NOISE * float(z.square().mean())))
    W = torch.ones(n, n).triu().tril(7)
    A, x, y, W = (each.to(options.device) for each in (A, x, y, W))

    found, row = posterior(y, A, channel=CHANNELS[channel]), dict[str, float]()
    for level in LEVELS:
        entries, sums = (
            _covers(found.interval(level), x),
            _covers(found.interval(level, W), x @ W.T),
        )
        parts = entries, entries[x != 0], sums[(x @ W.T) != 0]
        row |= {
            f"{name} {level}": float(part.float().mean())
            for name, part in zip(PARTS, parts, strict=True)
        }
    bins = torch.bucketize(found.inclusion, x.new_tensor(CHANCES[1:]), right=True)
    for k in range(len(CHANCES) - 1):
        counts = bins == k, found.inclusion[bins == k], x[bins == k] != 0
        names = f"entries {k}", f"expected {k}", f"present {k}"
        row |= {name: float(each.sum()) for name, each in zip(names, counts, strict=True)}
    yield row


def cost(options: Options, count: int, m: int, n: int, channel: str) -> Iterator[Row]:
    """The least of three times of a recovery through a random matrix, and of 100 draws after it."""
    generator = seeded(options.seed, "cost")
    A, x = draw_matrix(generator, m, n), draw_signals(generator, count, n, _FRACTION)
    z = x @ A.T
    y = CHANNELS[channel].measure(add_noise(generator, z, _NOISE * float(z.square().mean())))
    A, y, times = A.to(options.device), y.to(options.device), []
    for _ in range(3):
        found, seconds = timed(partial(posterior, y, A, channel=CHANNELS[channel]), y.device)
        times.append((seconds, timed(partial(found.sample, 100), y.device)[1]))
    recovery, draws = map(min, zip(*times, strict=True))
    yield {"seconds": recovery, "draws_seconds": draws}


def _covers(interval: tuple[Tensor, Tensor], truth: Tensor) -> Tensor:
    return (interval[0] <= truth) & (truth <= interval[1])
