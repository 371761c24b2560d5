"""A photograph from 30% of its Hadamard patterns or Fourier coefficients, at 60 dB."""

import argparse
import time

import pywt
import torch

import torchamp
from torchamp.channels import Gaussian
from torchamp.operators import Fourier, Hadamard, Wavelet


def sensors(side):
    """Each sensor's name, its operator, and its zero-filled inverse."""
    shape, count, k = (side, side), round(0.3 * side**2), torch.fft.fftfreq(side)
    signed, binary = Hadamard(shape, count), Hadamard(shape, count, binary=True)
    scanner = Fourier(shape, torch.rand(shape) < (0.17 / torch.hypot(k, k[:, None])) ** 2)
    yield "Hadamard, ±1", signed, lambda y: signed.H(y) / side**2
    yield "Hadamard, 0/1", binary, lambda y: signed.H(2 * y - y[0]) / side**2
    yield "Fourier", scanner, scanner.H


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=256, choices=(16, 32, 64, 128, 256, 512))
    parser.add_argument("--picture", default="camera", choices=("camera", "ascent", "aero"))
    parser.add_argument("--wavelet", default="db4")
    args = parser.parse_args(arguments)

    torch.manual_seed(0)
    pixels = torch.tensor(getattr(pywt.data, args.picture)(), dtype=torch.float32)
    image = torch.nn.functional.avg_pool2d(pixels[None], 512 // args.side).flatten()
    basis = Wavelet((args.side, args.side), args.wavelet)

    for name, sensor, inverse in sensors(args.side):
        z = sensor(image)
        y = z + 1e-3 * z.abs().square().mean().sqrt() * torch.randn_like(z)
        start = time.perf_counter()
        estimate = basis(torchamp.recover(y, sensor @ basis, channel=Gaussian()).x)
        seconds = time.perf_counter() - start
        ours, theirs = (
            20 * (image.norm() / (v - image).norm()).log10() for v in (estimate, inverse(y))
        )
        print(f"{name:14} {ours:.1f} dB in {seconds:.0f} s; zero-filled {theirs:.1f} dB")


if __name__ == "__main__":
    main()
