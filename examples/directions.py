"""Directions of arrival from 32 antennas with 1-bit converters, over 16 snapshots."""

import matplotlib.pyplot as plt
import torch

import torchamp
from torchamp.channels import OneBit


def main(output="directions.png"):
    torch.manual_seed(0)
    sines, sources = torch.arange(-48, 48) / 48, [20, 55, 58, 80]
    A = torch.exp(1j * torch.pi * torch.arange(32)[:, None] * sines)  # half a wavelength apart
    x = torch.zeros(16, 96, dtype=torch.complex64)
    x[:, sources] = torch.randn(16, 4, dtype=x.dtype) * torch.tensor([1, 1, 1, 0.7])
    y = OneBit().measure(x @ A.T + 0.3 * torch.randn(16, 32, dtype=x.dtype))

    solution = torchamp.recover(y, A, snapshots=True)
    power, beams = (v.abs().square().mean(0) for v in (solution.x, y @ A.conj()))
    degrees, found = sines.asin().rad2deg(), power.topk(4).indices.sort().values
    print("Sources at", *(f"{angle:.1f}°" for angle in degrees[found]))

    figure, axes = plt.subplots(figsize=(8, 3), layout="constrained")
    axes.vlines(degrees[sources], -40, 2, color="0.8", linewidth=4, label="true")
    for name, spectrum in ("beamformer", beams), ("torchamp", power):
        axes.plot(degrees, 10 * (spectrum / spectrum.max()).log10(), label=name)
    axes.set(xlabel="degrees", ylabel="dB", ylim=(-40, 2))
    axes.legend(loc="upper left")
    figure.savefig(output, dpi=90)
    return found.tolist(), sources


if __name__ == "__main__":
    main()
