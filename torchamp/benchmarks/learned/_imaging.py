"""How the benchmarks on real signals measure an image, and the methods that recover it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchamp import load, recover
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


def solver(
    method: str,
    network: str,
    shape: tuple[int, ...],
    A: Operator,
    channel: Channel,
    fitted: Prior | None = None,
) -> Callable[[Tensor, Operator], Tensor]:
    """The function by which `method` recovers flat images.

    `network` names the trained network, and so the kind of image. Without examples, photographs are
    recovered in a wavelet basis, and digits as pixels.
    """
    prior, basis = fitted, None
    if method.startswith("Trained"):
        trained = load(network, shape=shape, channel=channel).to(A.device)
        if method != "Trained":
            return lambda y, A: trained(y, A).x
        prior = trained.prior
    elif method != "Fitted" and network == "photographs":
        wavelets, basis = _wavelets(shape[1:], A.device)
        prior = Clustered(wavelets) if method == "Structured" else None
    elif method == "Structured":
        prior = Clustered(shape[1:])
    if basis is None:
        return lambda y, A: recover(y, A, prior=prior, channel=channel).x
    # A cropped basis has weak columns at its edge, for which the search would try EP at length.
    tries = 1 if basis.shape[0] < basis.shape[1] else None
    return lambda y, A: basis(recover(y, A @ basis, prior=prior, channel=channel, tries=tries).x)


def _wavelets(sides: tuple[int, ...], device: torch.device) -> tuple[Wavelet, Operator]:
    """A wavelet basis of an image at least this large, and the same cropped to these `sides`."""
    padded = [side + -side % _WAVELET_MULTIPLE for side in sides]
    wavelets, inside = Wavelet(padded, device=device), torch.zeros(padded, dtype=torch.bool)
    inside[: sides[0], : sides[1]] = True
    return wavelets, wavelets if inside.all() else Samples(padded, inside, device=device) @ wavelets
