"""Restore a chord that was clipped by a 12-bit converter.

A saturated sample still says that the signal was beyond the converter's range, and `Quantized` uses
that.
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchamp
from torchamp.channels import Gaussian, Quantized
from torchamp.operators import Cosine

N, TONES, BITS = 512, 24, 12
CLIPPED = 0.7  # the fraction of the samples that saturate


def consistent_iht(values: Tensor, kept: Tensor, basis: Tensor) -> Tensor:
    """The baseline: consistent iterative hard thresholding (Kitić and others, 2013).

    The number of tones that it keeps grows to the true one. A clipped sample adds to the residual
    only while the estimate there lies inside the converter's range.
    """
    x = torch.zeros(N)
    for step in range(100 * TONES):
        residual = values - basis @ x
        x = x + basis.T @ (residual * (kept | (residual * values > 0)))
        x = x * (x.abs() >= x.abs().topk(min(step // 20 + 1, TONES)).values[-1])
    return x


def main(output: Path) -> dict[str, float]:
    torch.manual_seed(0)
    x, basis = torch.zeros(N), Cosine(N)(torch.eye(N))
    x[torch.randperm(N // 2)[:TONES]] = torch.randn(TONES)
    sound = basis @ x
    step = 2 * float(sound.abs().quantile(1 - CLIPPED)) / 2**BITS
    channel = Quantized.uniform(BITS, step)
    codes = channel.measure(sound + 1e-3 * sound.std() * torch.randn(N))
    values, kept = (codes + 0.5 - 2 ** (BITS - 1)) * step, (codes > 0) & (codes < 2**BITS - 1)

    estimates = {
        "saturated codes": torchamp.recover(codes, basis, channel=channel).x,
        "masked": torchamp.recover(values, basis, channel=Gaussian(), mask=kept).x,
        "consistent IHT": consistent_iht(values, kept, basis),
    }
    snrs = {name: float(20 * (x.norm() / (e - x).norm()).log10()) for name, e in estimates.items()}
    figure = Figure((8, 3), layout="constrained")
    axes = figure.subplots()
    axes.plot(sound[:160], color="0.8", lw=5, label="original")
    axes.plot(values[:160], "k", lw=1, label="recorded")
    for name, estimate in estimates.items():
        axes.plot((basis @ estimate)[:160], lw=1, label=f"{name}, {snrs[name]:.0f} dB")
        print(f"{name}: {snrs[name]:.1f} dB")
    figure.legend(loc="outside upper center", ncols=5, frameon=False, fontsize=8)
    axes.set_xlabel("Sample")
    figure.savefig(output, dpi=110)
    return snrs


if __name__ == "__main__":
    main(Path("declipping.png"))
