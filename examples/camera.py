"""A single-pixel camera and a scanner each take 30% of a photograph's coefficients, at 60 dB."""

import time

import matplotlib.pyplot as plt
import pywt
import torch

import torchamp
from torchamp.channels import Gaussian
from torchamp.operators import Fourier, Hadamard, Wavelet
from torchamp.priors import Clustered


def sensors(side):
    """Each sensor's name, its operator, and its zero-filled inverse."""
    shape, count, k = (side, side), round(0.3 * side**2), torch.fft.fftfreq(side)
    signed, binary = Hadamard(shape, count), Hadamard(shape, count, binary=True)
    scanner = Fourier(shape, torch.rand(shape) < (0.17 / torch.hypot(k, k[:, None])) ** 2)
    yield "Hadamard, ±1", signed, lambda y: signed.H(y) / side**2
    yield "Hadamard, 0/1", binary, lambda y: signed.H(2 * y - y[0]) / side**2
    yield "Fourier", scanner, scanner.H


def estimates(y, sensor, inverse, side):
    W, trained = Wavelet((side, side)), torchamp.load("photographs", shape=(1, side, side)).prior
    yield "zero-filled", inverse(y)
    yield "wavelets", W(torchamp.recover(y, sensor @ W, channel=Gaussian()).x)
    yield "Clustered", W(torchamp.recover(y, sensor @ W, channel=Gaussian(), prior=Clustered(W)).x)
    yield "trained", torchamp.recover(y, sensor, channel=Gaussian(), prior=trained).x


def main(output="camera.png", side=256):
    torch.manual_seed(0)
    pixels = torch.tensor(pywt.data.camera(), dtype=torch.float32)
    image = torch.nn.functional.avg_pool2d(pixels[None], 512 // side).flatten()
    figure, panels = plt.subplots(3, 4, figsize=(11, 8.8), layout="constrained")
    snrs = {}
    for row, (name, sensor, inverse) in zip(panels, sensors(side), strict=True):
        z = sensor(image)
        y = z + 1e-3 * z.abs().square().mean().sqrt() * torch.randn_like(z)
        start = time.perf_counter()
        for axes, (method, x) in zip(row, estimates(y, sensor, inverse, side), strict=True):
            snrs[name, method] = snr = 20 * (image.norm() / (x - image).norm()).log10()
            print(f"{name:15}{method:13}{snr:5.1f} dB {time.perf_counter() - start:4.0f} s")
            detail = x.real.view(side, side)[side // 10 : side // 2, side // 3 : side * 11 // 15]
            axes.imshow(detail, cmap="gray", vmin=0, vmax=255)
            axes.set(title=f"{method}: {snr:.1f} dB", xticks=[], yticks=[])
            start = time.perf_counter()
        row[0].set_ylabel(name)
    figure.savefig(output, dpi=80)
    return snrs


if __name__ == "__main__":
    main()
