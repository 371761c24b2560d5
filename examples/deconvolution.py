"""Sparse deconvolution: locate a few reflectors from overlapping echoes, quantised to 4 bits."""

import matplotlib.pyplot as plt
import torch

import torchamp
from torchamp.channels import Quantized
from torchamp.operators import Convolution


def main(output="deconvolution.png"):
    torch.manual_seed(0)
    t = torch.arange(-15, 16) / 3
    A = Convolution((1 - t**2) * torch.exp(-(t**2) / 2), 200)  # a Ricker pulse
    x = torch.zeros(200)
    x[[30, 36, 80, 120, 129, 170]] = torch.tensor([1.0, -0.7, 0.5, 0.9, 0.6, -0.8])
    adc = Quantized.uniform(4, step=0.18)
    y = adc.measure(A(x) + 0.02 * torch.randn(200))

    solution = torchamp.recover(y, A, channel=adc)
    snr = 20 * (x.norm() / (solution.x - x).norm()).log10()
    print(f"{snr:.1f} dB")

    figure, (above, below) = plt.subplots(2, figsize=(8, 4), sharex=True, layout="constrained")
    above.step(range(200), y, where="mid")
    above.set_ylabel("code")
    below.plot(x.where(x != 0, torch.nan), "o", color="0.3", fillstyle="none", label="true")
    below.plot(solution.x, ".", label=f"estimate: {snr:.1f} dB")
    below.set_xlabel("sample")
    below.legend(ncols=2)
    figure.savefig(output, dpi=90)
    return snr


if __name__ == "__main__":
    main()
