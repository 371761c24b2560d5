"""Seeded problems like those of real instruments, whose sizes and settings are random too."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchamp._numerics.complex import abs2
from torchamp._simulation import add_noise, draw_matrix, seeded
from torchamp.channels import Channel, Gaussian, OneBit, Quantized
from torchamp.operators import Cosine, Fourier, Hadamard, Operator, Samples, Wavelet
from torchamp.operators._inspection import dense

CHANNELS = ("analogue", "few bits", "signs")


class Trial(NamedTuple):
    """Signals (count, N) with one matrix. `sparsity` is None if they are only compressible."""

    y: Tensor
    A: Tensor
    x: Tensor
    channel: Channel
    sparsity: int | None

    def truth(self) -> Tensor:
        """What `recover` estimates: for signs, the signals at unit norm."""
        return self.x if self.channel.carries_scale else self.x / self.x.norm(dim=-1, keepdim=True)

    def levels(self) -> Tensor:
        """`y` as values, for solvers that know no quantiser: the centre of each bin."""
        if not isinstance(self.channel, Quantized):
            return self.y
        first, second = self.channel.edges[:2]
        return (second - first) * self.y + (1.5 * first - second / 2) * (
            1 + 1j if self.y.is_complex() else 1
        )


class Sampler(NamedTuple):
    """The random draws from which the problems are built. They are complex if `dtype` is."""

    generator: Generator
    dtype: torch.dtype
    signals: int

    def number(self, low: float, high: float) -> float:
        """A number that is log-uniform between `low` and `high`."""
        return low * (high / low) ** float(torch.rand((), generator=self.generator))

    def size(self, low: float, high: float) -> int:
        return round(self.number(low, high))

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=self.dtype)

    def sparse(self, n: int, nonzeros: int) -> Tensor:
        """Signals with a random support, and Gaussian values or magnitudes from 1 to 2."""
        values = self.normal(self.signals, n)
        if self.uniform() < 0.5:
            values = values.sgn() * (1 + self.uniform(self.signals, n))
        return values * (self.uniform(self.signals, n).argsort() < nonzeros)

    def scene(self, sensor: Operator, side: int) -> tuple[Tensor, Tensor]:
        """The sensor's matrix in a wavelet basis, and the coefficients of images of random discs.

        Overlapping discs mimic the statistics of photographs.
        """
        image, axis = torch.full((self.signals, side, side), 0.5), torch.arange(side) / side
        for radius in 0.5 / torch.arange(1, 40).sqrt():
            u, v, shade = self.uniform(3, self.signals, 1, 1)
            image = torch.where(torch.hypot(axis - u, axis[:, None] - v) < radius, shade, image)
        image = image + 0.02 * self.uniform(self.signals, side, side)
        basis = Wavelet((side, side), "haar" if self.uniform() < 0.5 else "db2", 3)
        return dense(sensor @ basis), basis.H(image.flatten(1))


def _gaussian(rng: Sampler) -> tuple[Tensor, Tensor]:
    n = rng.size(40, 300)
    return rng.normal(rng.size(n / 2, 4 * n), n), rng.sparse(n, rng.size(2, n / 8))


def _small(rng: Sampler) -> tuple[Tensor, Tensor]:
    n = rng.size(6, 30)
    return rng.normal(rng.size(n, 5 * n), n), rng.sparse(n, rng.size(1, n / 4))


def _ill_conditioned(rng: Sampler) -> tuple[Tensor, Tensor]:
    n = rng.size(40, 200)
    A = draw_matrix(rng.generator, rng.size(n, 3 * n), n, "ill-conditioned", rng.number(3, 1000))
    return A, rng.sparse(n, rng.size(2, n / 8))


def _mask(rng: Sampler) -> tuple[Tensor, Tensor]:
    n = rng.size(40, 200)
    A = rng.uniform(rng.size(n, 3 * n), n) < rng.number(0.1, 0.5)
    return A.float(), rng.sparse(n, rng.size(2, n / 8))


def _echoes(rng: Sampler) -> tuple[Tensor, Tensor]:
    """Deconvolution, with a bell-shaped pulse or a causal one that rings."""
    n = rng.size(60, 200)
    lag = (torch.arange(n + 8)[:, None] - torch.arange(n) - 4) / rng.number(1, 4)
    ringing = (lag >= 0) * (-lag.abs() / 3).exp() * lag.sin()
    return 1 / lag.cosh() if rng.uniform() < 0.5 else ringing, rng.sparse(n, rng.size(1, n / 15))


def _band(rng: Sampler) -> tuple[Tensor, Tensor]:
    """The estimation of a few delays from carriers that cover only part of the spectrum."""
    m, n = rng.size(60, 300), rng.size(16, 60)
    turns = torch.outer(torch.linspace(-0.5, 0.5, m) * rng.number(0.35, 0.9), torch.arange(n))
    return rng.normal(m, 1).sgn() * (2j * math.pi * turns).exp(), rng.sparse(n, rng.size(1, 5))


def _angles(rng: Sampler) -> tuple[Tensor, Tensor]:
    """Directions of arrival on an even grid of angles, which is finest towards the array's ends."""
    m, n = rng.size(16, 80), rng.size(60, 180)
    sines = torch.linspace(-1, 1, n).mul(rng.number(0.8, 1.4)).sin()
    return (1j * math.pi * torch.outer(torch.arange(m), sines)).exp(), rng.sparse(n, rng.size(1, 3))


def _features(rng: Sampler) -> tuple[Tensor, Tensor]:
    """Regression with few samples and many features, which are correlated through one factor."""
    m, n = rng.size(50, 90), rng.size(300, 3000)
    return rng.normal(m, n) + rng.number(0.5, 3) * rng.normal(m, 1), rng.sparse(n, rng.size(1, 3))


def _needles(rng: Sampler) -> tuple[Tensor, Tensor]:
    """One to five non-zeros among hundreds or thousands of entries, from very few measurements."""
    n, nonzeros = rng.size(500, 5000), rng.size(1, 5)
    return rng.normal(round(nonzeros * rng.number(2.5, 5) * math.log(n)), n), rng.sparse(
        n, nonzeros
    )


def _gains(rng: Sampler, units: bool = False) -> tuple[Tensor, Tensor]:
    """Columns of very different norms. With `units`, the entries of x are scaled inversely."""
    n = rng.size(15, 150)
    gains = rng.number(10, 1e6 if units else 100) ** rng.uniform(n)
    x = rng.sparse(n, rng.size(2, n / 5))
    return rng.normal(rng.size(1.5 * n, 6 * n), n) * gains, x / gains if units else x


def _dead_rows(rng: Sampler) -> tuple[Tensor, Tensor]:
    A, x = _gaussian(rng)
    A = torch.cat([A, A.new_zeros(rng.size(1, 3 * len(A)), A.shape[1])])
    return A[rng.uniform(len(A)).argsort()], x


def _camera(rng: Sampler) -> tuple[Tensor, Tensor]:
    return rng.scene(Hadamard((16, 16), rng.size(50, 150), binary=bool(rng.uniform() < 0.5)), 16)


def _scanner(rng: Sampler) -> tuple[Tensor, Tensor]:
    """Fourier or cosine coefficients, densest at low frequencies."""
    k = torch.fft.fftfreq(16) if rng.dtype.is_complex else torch.arange(16) / 32
    taken = rng.uniform(16, 16) * torch.hypot(k, k[:, None]) ** 2 < rng.number(0.12, 0.25) ** 2
    return rng.scene((Fourier if rng.dtype.is_complex else Cosine)((16, 16), taken), 16)


def _pixels(rng: Sampler) -> tuple[Tensor, Tensor]:
    return rng.scene(Samples((16, 16), rng.uniform(16, 16) < rng.number(0.3, 0.8)), 16)


KINDS: dict[str, Callable[[Sampler], tuple[Tensor, Tensor]]] = {
    "gaussian": _gaussian,
    "small": _small,
    "ill-conditioned": _ill_conditioned,
    "mask": _mask,
    "gains": _gains,
    "echoes": _echoes,
    "band": _band,
    "angles": _angles,
    "features": _features,
    "needles": _needles,
    "units": lambda rng: _gains(rng, units=True),
    "dead-rows": _dead_rows,
    "camera": _camera,
    "scanner": _scanner,
    "pixels": _pixels,
}


def draw(seed: int, kind: str, channel: str, number: int, count: int = 10) -> Trial:
    """Trial `number` of a kind and a channel, at an SNR of 10 to 50 dB.

    Every third trial makes its random draws complex.
    """
    generator = seeded(seed, "instruments", kind, channel, number)
    sampler = Sampler(generator, torch.complex64 if number % 3 == 2 else torch.float32, count)
    A, x = KINDS[kind](sampler)
    x = x.to(torch.promote_types(A.dtype, x.dtype))
    z, live = x @ A.to(x.dtype).T, A.any(-1)
    power = float(abs2(z[:, live]).mean())
    u = add_noise(generator, z, power / sampler.number(10, 1e5))
    converter: Channel = Gaussian() if channel == "analogue" else OneBit()
    if channel == "few bits":
        reach = sampler.number(1.5, 4) * (power / (1 + z.is_complex())) ** 0.5
        converter = Quantized(torch.linspace(-reach, reach, 2 ** sampler.size(2, 5) + 1)[1:-1])
    sparsity = int(x[0].count_nonzero())
    return Trial(
        converter.measure(u * live),
        A,
        x,
        converter,
        sparsity if 2 * sparsity < x.shape[1] else None,
    )
