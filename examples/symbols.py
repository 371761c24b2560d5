"""Detect 16-QAM symbols behind few-bit converters, beside the Bussgang LMMSE detector."""

import warnings
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchamp
from torchamp.channels import OneBit, Quantized
from torchamp.priors import Symbols

ANTENNAS, USERS = 64, 8
LEVELS = torch.tensor([-3.0, -1.0, 1.0, 3.0])
POINTS = (LEVELS[:, None] + 1j * LEVELS).flatten() / 10**0.5
STEPS = {2: 0.996, 3: 0.586}  # the best for a Gaussian of unit deviation (Max, 1960)


def lmmse(values: Tensor, u: Tensor, H: Tensor, noise_var: float) -> Tensor:
    """The unbiased LMMSE estimate, told the noise and the quantiser's gain and distortion."""
    scaled = values * (u.abs().square().mean() / (values * u.conj()).real.mean())
    ridge = noise_var + (scaled - u).abs().square().mean()
    W = torch.linalg.solve(H.mH @ H + ridge * torch.eye(USERS), H.mH)
    return (W @ scaled[..., None])[..., 0] / (W @ H).diagonal(dim1=-2, dim2=-1)


def error_rates(bits: int, snr_db: float, blocks: int) -> dict[str, float]:
    """The share of wrong symbols. Each block has a channel of its own, which the receiver knows."""
    H = torch.randn(blocks, ANTENNAS, USERS, dtype=torch.complex64) / USERS**0.5
    sent, noise_var = torch.randint(len(POINTS), (blocks, USERS)), 10 ** (-snr_db / 10)
    u = (H @ POINTS[sent][..., None])[..., 0]
    u = u + noise_var**0.5 * torch.randn_like(u)
    deviation = ((1 + noise_var) / 2) ** 0.5
    channel = OneBit() if bits == 1 else Quantized.uniform(bits, STEPS[bits] * deviation)
    y = channel.measure(u)

    with warnings.catch_warnings():  # a block that does not settle still counts
        warnings.simplefilter("ignore", torchamp.ConvergenceWarning)
        solution = torchamp.recover(y, H, channel=channel, prior=Symbols(POINTS))
    linear = lmmse(y if bits == 1 else y - (2**bits - 1) / 2 * (1 + 1j), u, H, noise_var)
    decisions = {
        "torchamp": solution.prior.probabilities.argmax(-1),
        "Bussgang LMMSE": (linear[..., None] - POINTS).abs().argmin(-1),
    }
    return {name: float((found != sent).float().mean()) for name, found in decisions.items()}


def main(
    output: Path, snrs: tuple[int, ...] = (0, 4, 8, 12, 16, 20), blocks: int = 1000
) -> dict[int, list[dict[str, float]]]:
    torch.manual_seed(0)
    rates = {bits: [error_rates(bits, snr, blocks) for snr in snrs] for bits in (1, 2, 3)}
    figure = Figure((6.5, 4), layout="constrained")
    axes = figure.subplots()
    for bits, points in rates.items():
        for name, style in ("torchamp", "o-"), ("Bussgang LMMSE", "x--"):
            curve = [point[name] or torch.nan for point in points]  # no errors, no point
            axes.semilogy(snrs, curve, style, color=f"C{bits - 1}", label=f"{bits} bit, {name}")
            print(f"{bits} bit, {name}:", *(f"{point[name]:.2%}" for point in points))
    axes.set(xlabel="SNR at each antenna (dB)", ylabel="Symbol error rate")
    axes.legend(fontsize=8)
    figure.savefig(output, dpi=110)
    return rates


if __name__ == "__main__":
    main(Path("symbols.png"))
