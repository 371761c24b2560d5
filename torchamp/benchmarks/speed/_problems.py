"""The sizes and the seeded problems of the speed benchmark."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchamp._simulation import add_noise, draw_matrix, draw_signals, quantize, seeded
from torchamp.channels import Channel, Gaussian, OneBit, Quantized

FRACTION = 0.1


@dataclass(frozen=True)
class Experiment:
    """N, M/N and the batch size; and how often each timing is repeated."""

    size: int = 1000
    ratio: float = 5.0
    batch: int = 256
    repeats: int = 20

    def __post_init__(self) -> None:
        if self.size < 20 or self.batch < 1 or self.repeats < 1 or self.ratio * self.size < 20:
            raise ValueError("M and N must be at least 20, and the batch and repeats at least 1.")


QUICK = Experiment(size=300, batch=64, repeats=5)


class Problem(NamedTuple):
    y: Tensor
    A: Tensor
    x: Tensor
    channel: Channel


def draw(
    key: tuple[int | str, ...],
    n: int,
    ratio: float,
    batch: int,
    device: str,
    *,
    noise: float = 0.0,
    bits: int = 1,
    is_complex: bool = False,
) -> Problem:
    """A Gaussian problem, with `noise` times the power of A·x added before the quantiser.

    With 0 bits there is no quantiser.
    """
    generator, m = seeded("speed", *key), round(ratio * n)
    A, x = draw_matrix(generator, m, n), draw_signals(generator, batch, n, FRACTION)
    if is_complex:
        A = torch.complex(A, draw_matrix(generator, m, n))
        x = torch.complex(x, torch.randn(x.shape, generator=generator) * (x != 0))
    z = x @ A.T
    edges = z.std() * torch.linspace(-2, 2, 2**bits + 1)[1:-1] if bits > 1 else None
    u = add_noise(generator, z, noise * z.var())
    y = quantize(u, edges) if bits else u
    channel = Gaussian() if not bits else OneBit() if edges is None else Quantized(edges)
    return Problem(y.to(device), A.to(device), x.to(device), channel)
