"""Recover a few tones from the bits of a first-order sigma-delta modulator.

Its quantisation error is the first difference of a bounded state. So the running sums of the bits
are those of the signal plus roughly white noise, which suits the `Gaussian` channel.
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchamp
from torchamp.channels import Gaussian
from torchamp.operators import Cosine

M, N, TONES = 4096, 128, 6  # 32 times oversampled


def modulate(signal: Tensor) -> Tensor:
    """Bits of ±1, whose running sum follows that of the signal."""
    state, bits = 0.0, []
    for value in signal.tolist():
        bits.append(1.0 if state + value > 0 else -1.0)
        state += value - bits[-1]
    return torch.tensor(bits)


def main(output: Path) -> dict[str, float]:
    torch.manual_seed(0)
    A, x = Cosine(M).H(torch.eye(N, M)).T, torch.zeros(N)
    x[1 + torch.randperm(N - 1)[:TONES]] = torch.randn(TONES)
    x = x * 0.8 / (A @ x).abs().max()
    y = modulate(A @ x)

    estimates = {
        "running sums": torchamp.recover(y.cumsum(0), A.cumsum(0), channel=Gaussian()).x,
        "low-pass filter": A.T @ y,  # the ideal one, which keeps just the band
        "bits as signs": torchamp.recover(y, A).x * x.norm(),  # given the true norm
    }
    snrs = {name: float(20 * (x.norm() / (e - x).norm()).log10()) for name, e in estimates.items()}
    figure = Figure((8, 3), layout="constrained")
    axes = figure.subplots()
    for name, estimate in estimates.items():
        error = 20 * ((estimate - x).abs() / x.norm()).clamp(min=1e-5).log10()
        axes.plot(error, lw=1, label=f"{name}, {snrs[name]:.0f} dB")
        print(f"{name}: {snrs[name]:.1f} dB")
    axes.set(xlabel="Frequency bin", ylabel="Error (dB below the signal)")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(output, dpi=110)
    return snrs


if __name__ == "__main__":
    main(Path("sigma_delta.png"))
