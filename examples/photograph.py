"""Recover a 512 x 512 photograph from 2^20 one-bit measurements, without forming a matrix.

The matrix would take a terabyte. As an operator it is two FFTs and a wavelet transform:

    basis = Wavelet((512, 512), "db4")
    A = RandomTransform(2**20, 512 * 512) @ basis
    image = basis(torchamp.recover(y, A).x).reshape(512, 512)

`torchamp demo` runs the same trial. The photograph is by Lav Varshney (CC0), from PyWavelets.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pywt.data
import torch
from torch.nn.functional import interpolate

from torchamp.cli._demo_plot import plot
from torchamp.cli._demo_trial import run_trial, summary


def photograph(side: int) -> np.ndarray:
    """The photograph, resampled to `side` pixels each way."""
    image = torch.tensor(pywt.data.camera(), dtype=torch.float32)
    return interpolate(image[None, None], side, mode="bicubic", antialias=True)[0, 0].numpy()


def peak_megabytes() -> float:
    """The most memory that this process has held so far."""
    import resource  # not on Windows

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--side", type=int, default=512, help="in pixels, a multiple of 32 (default: 512)")
    add("--ratio", type=float, default=4, help="bits per pixel (default: 4)")
    add("--seed", type=int, default=0, help="default: 0")
    add("--memory", action="store_true", help="report the peak memory (Linux and macOS)")
    add("--output", type=Path, default=Path("results/photograph.png"), help="default: %(default)s")
    args = parser.parse_args(argv)
    if args.side < 32 or args.side % 32 or not args.ratio > 0:
        parser.error("--side must be a positive multiple of 32, and --ratio positive")
    args.output.parent.mkdir(parents=True, exist_ok=True)

    before = peak_megabytes() if args.memory else 0
    trial = run_trial("Photograph", photograph(args.side), ratio=args.ratio, seed=args.seed)
    print(summary([trial]))
    if args.memory:
        print(f"Peak memory: {peak_megabytes():.0f} MB, of which {before:.0f} MB before the trial")
    plot(args.output, [trial], detail=True)
    print(f"Wrote {args.output}")


if __name__ == "__main__":
    main()
