"""Learn the matrix of a block camera, through the GVAMP network that decodes its measurements.

Every 8 × 8 block of a picture is measured by the same 16 × 64 matrix. Its rows are kept
orthonormal, so the noise costs each matrix the same.
"""

import argparse

import pywt.data
import torch
from torch import Tensor, nn

import torchamp
from torchamp.operators import Blocks

BLOCK, ROWS, SIDE = 8, 16, 32
NOISE_DEVIATION = 0.01  # of white


def patches(picture: Tensor, count: int) -> Tensor:
    """Random patches of the picture, as flat rows."""
    corners = torch.randint(min(picture.shape) - SIDE, (count, 2)).tolist()
    return torch.stack([picture[i : i + SIDE, j : j + SIDE].flatten() for i, j in corners])


class Camera(nn.Module):
    """Picture → a quarter as many analogue values → picture."""

    def __init__(self) -> None:
        super().__init__()
        self.matrix = nn.utils.parametrizations.orthogonal(nn.Linear(BLOCK**2, ROWS, bias=False))
        prior, channel = torchamp.priors.Smooth((SIDE, SIDE)), torchamp.channels.Gaussian()
        self.decoder = torchamp.UnrolledAMP(
            4, prior=prior, channel=channel, algorithm="gvamp", damping=0.7, learn="damping"
        )

    def forward(self, x: Tensor) -> Tensor:
        A = Blocks(self.matrix.weight, (SIDE, SIDE), BLOCK)
        z = A(x)
        return self.decoder(z + NOISE_DEVIATION * torch.randn_like(z), A).x


def psnr_db(estimate: Tensor, x: Tensor) -> Tensor:
    return -10 * (estimate - x).square().mean(-1).log10().mean()


def main(steps: int) -> dict[str, float]:
    seen, unseen = (torch.tensor(load()) / 255 for load in (pywt.data.camera, pywt.data.aero))
    scores = {}
    for name, learns_matrix in ("random", False), ("learned", True):
        torch.manual_seed(0)
        camera, held_out = Camera(), patches(unseen, 64)
        camera.matrix.requires_grad_(learns_matrix)
        optimizer = torch.optim.Adam(camera.parameters(), lr=0.02)
        for _ in range(steps):
            x = patches(seen, 8)
            optimizer.zero_grad()
            (-psnr_db(camera(x), x)).backward()
            optimizer.step()
        with torch.no_grad():
            scores[name] = psnr_db(camera(held_out), held_out).item()
        print(f"A {name} orthonormal matrix: a PSNR of {scores[name]:.1f} dB on another picture")
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=150, help="default: 150")
    main(parser.parse_args().steps)
