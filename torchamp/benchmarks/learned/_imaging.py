"""How the benchmarks on real signals measure an image, and the methods that recover it."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchamp import ConvergenceWarning, load, recover
from torchamp._methods import timed
from torchamp._simulation import add_noise, draw_matrix, seeded
from torchamp.channels import Channel, Gaussian, OneBit, Quantized
from torchamp.operators import Matrix, Operator, RandomTransform, Samples, Wavelet
from torchamp.priors import Clustered, Prior

_RANGE = 4.7  # of a few-bit converter, in deviations of A·x: about the best for 3 bits
_WAVELET_MULTIPLE = 16  # of which a wavelet basis's sides must be, for four levels


class Setting(NamedTuple):
    """The measurements of a set of images, and any change to the images themselves.

    Attributes:
        ratio: M/N.
        bits: Of each measurement, or 0 for analogue values.
        noise_db: The SNR before the quantiser.
        change: Makes other signals from the images (count, side, side).
        keeps_mean: Whether each image keeps its mean.
        correlated: Whether A has correlated columns, and is not a `RandomTransform`.
    """

    ratio: float
    bits: int = 1
    noise_db: float = 30
    change: Callable[[Tensor], Tensor] = lambda x: x
    keeps_mean: bool = False
    correlated: bool = False


def measure(x: Tensor, setting: Setting, seed: int) -> tuple[Tensor, Operator, Channel]:
    """The measurements y of the flat images `x`, their operator A, and their channel."""
    n = x.shape[-1]
    A: Operator = RandomTransform(round(setting.ratio * n), n, seed=seed, device=x.device)
    if setting.correlated:
        A = Matrix(draw_matrix(seeded(seed), A.shape[0], n, "correlated", 0.9).to(x.device))
    z = A(x).cpu()
    power = float(z.square().mean())
    u = add_noise(seeded(seed, "noise"), z, power * 10 ** (-setting.noise_db / 10))
    channel: Channel = OneBit() if setting.bits else Gaussian()
    if setting.bits > 1:
        channel = Quantized.uniform(setting.bits, _RANGE * power**0.5 / 2**setting.bits)
    return channel.measure(u).to(x.device), A, channel


def solve(
    method: str,
    network: str,
    shape: tuple[int, ...],
    y: Tensor,
    A: Operator,
    channel: Channel,
    fitted: Prior | None = None,
) -> tuple[Tensor, float]:
    """The flat images that `method` recovers, and the seconds that it took.

    `network` names the trained network, and so the kind of image. Without examples, photographs are
    recovered in a wavelet basis, and digits as pixels.
    """
    prior, basis = fitted, None
    solver: Callable[[], Tensor] | None = None
    if method.startswith("Trained"):
        trained = load(network, shape=shape, channel=channel).to(A.device)
        prior, solver = trained.prior, None if method == "Trained" else lambda: trained(y, A).x
    elif method != "Fitted" and network == "photographs":
        wavelets, basis = _wavelets(shape[1:], A.device)
        prior = Clustered(wavelets) if method == "Structured" else None
    elif method == "Structured":
        prior = Clustered(shape[1:])
    with torch.no_grad(), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return timed(solver or partial(_recover, y, A, basis, prior, channel), str(A.device))


def _recover(
    y: Tensor, A: Operator, basis: Operator | None, prior: Prior | None, channel: Channel
) -> Tensor:
    x = recover(y, A if basis is None else A @ basis, prior=prior, channel=channel).x
    return x if basis is None else basis(x)


def _wavelets(sides: tuple[int, ...], device: torch.device) -> tuple[Wavelet, Operator]:
    """A wavelet basis of an image at least this large, and the same cropped to these `sides`."""
    padded = [side + -side % _WAVELET_MULTIPLE for side in sides]
    wavelets, inside = Wavelet(padded, device=device), torch.zeros(padded, dtype=torch.bool)
    inside[: sides[0], : sides[1]] = True
    return wavelets, wavelets if inside.all() else Samples(padded, inside, device=device) @ wavelets
