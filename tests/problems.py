"""Small seeded problems for every channel."""

from typing import NamedTuple

import pytest
import torch

import torchamp
from torchamp._simulation import add_noise, draw_matrix, draw_signals, quantize, seeded, snr_db
from torchamp.channels import Channel, Gaussian, OneBit, Quantized

CHANNELS = ("sign", "dither", "bins", "linear")
DEVICES = [
    "cpu",
    *(["cuda"] if torch.cuda.is_available() else []),
    *(["mps"] if torch.backends.mps.is_available() else []),
]

# An older compiler cannot trace all of a layer. It runs what it can, in pieces.
whole_graphs = pytest.mark.skipif(torch.__version__ < "2.13", reason="needs torch 2.13")

needs_kernels = pytest.mark.skipif(
    not torchamp.kernel_info().startswith("native"), reason=torchamp.kernel_info()
)

every_channel = pytest.mark.parametrize("kind", CHANNELS)
every_method = pytest.mark.parametrize("algorithm", ["gamp", "gvamp", "ep"])
every_algorithm = pytest.mark.parametrize("algorithm", ["gamp", "gvamp"])
real_and_complex = pytest.mark.parametrize("field", ["real", "complex"])


class Case(NamedTuple):
    y: torch.Tensor
    A: torch.Tensor
    x: torch.Tensor
    channel: Channel
    noise_var: float

    def snr(self, solution):
        return snr_db(solution.x.cpu(), self.x, unit_norm=not self.channel.carries_scale)


def measure(A, x, kind="sign", noise=1e-3, seed=0):
    """Measurements with `noise` times the power of A·x added, by a quantiser that suits them."""
    generator = seeded(seed, "measure")
    z = (A.to(x.dtype) @ x[..., None])[..., 0]
    std = z.to(torch.complex128).abs().square().mean().sqrt().item() or 1.0
    u = z + std * add_noise(generator, torch.zeros_like(z), noise)
    edges = std * torch.linspace(-1.5, 1.5, 7, dtype=z.real.dtype)
    thresholds = std * torch.randn(z.shape[-1], generator=generator, dtype=z.dtype)
    y, channel = {
        "sign": lambda: (quantize(u), OneBit()),
        "dither": lambda: (quantize(u - thresholds), OneBit(thresholds=thresholds)),
        "bins": lambda: (quantize(u, edges), Quantized(edges)),
        "linear": lambda: (u, Gaussian()),
    }[kind]()
    return Case(y, A, x, channel, noise * std**2)


def draw(m=400, n=100, count=8, field="real", matrix=("gaussian", 0), values="gaussian", seed=0):
    """A matrix, and signals with a tenth of their entries non-zero."""
    generator = seeded(seed, "draw")
    A, x = draw_matrix(generator, m, n, *matrix), draw_signals(generator, count, n, 0.1, values)
    if field == "complex":
        A = torch.complex(A, draw_matrix(generator, m, n, *matrix))
        x = torch.complex(x, torch.randn(x.shape, generator=generator) * (x != 0))
    return A, x


def case(kind="sign", noise=1e-3, double=False, **options):
    A, x = draw(**options)
    if double:
        A, x = (v.to(torch.promote_types(v.dtype, torch.float64)) for v in (A, x))
    return measure(A, x, kind, noise)
