"""Learn a 1-bit sensing matrix together with the network that decodes it, in a plain torch loop.

The signals' energy falls along their entries, as that of transform coefficients does. A Gaussian
matrix spends its few bits evenly; a learned one spends them where the energy is. Here the
signs pass no gradient, so the matrix learns through the decoder's products with it.
"""

import argparse

import torch
from torch import Tensor, nn

import torchamp

M, N = 96, 64
NOISE_DEVIATION = 0.02


class Autoencoder(nn.Module):
    """Signal → M signs → signal."""

    def __init__(self) -> None:
        super().__init__()
        self.matrix = nn.Parameter(torch.randn(M, N))
        self.decoder = torchamp.UnrolledAMP(6, damping=0.7, learn=("damping", "init"))

    def forward(self, x: Tensor) -> Tensor:
        A = self.matrix * (N**0.5 / self.matrix.norm())  # fix the power, or A would just grow
        u = x @ A.T + NOISE_DEVIATION * torch.randn(len(x), M)
        return self.decoder(u > 0, A).x


def draw_signals(count: int) -> Tensor:
    """Sparse unit-norm signals whose early entries are more often non-zero."""
    support = torch.rand(count, N) < torch.logspace(-0.2, -2.2, N)
    support[:, 0] = True
    return nn.functional.normalize(torch.randn(count, N) * support, dim=-1)


def snr_db(estimate: Tensor, x: Tensor) -> Tensor:
    """The mean SNR at unit norm, since signs carry no scale."""
    error = (nn.functional.normalize(estimate, dim=-1) - x).square().sum(-1)
    return -10 * error.clamp(min=1e-6).log10().mean()


def train(model: Autoencoder, steps: int) -> None:
    optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
    for _ in range(steps):
        x = draw_signals(128)
        optimizer.zero_grad()
        (-snr_db(model(x), x)).backward()
        if nn.utils.clip_grad_norm_(model.parameters(), 1.0).isfinite():
            optimizer.step()


def main(steps: int) -> dict[str, float]:
    scores = {}
    for name, learn_matrix in ("Gaussian", False), ("learned", True):
        torch.manual_seed(0)
        model, held_out = Autoencoder(), draw_signals(2000)
        model.matrix.requires_grad_(learn_matrix)
        train(model, steps)
        with torch.no_grad():
            scores[name] = snr_db(model(held_out), held_out).item()
        print(f"Trained decoder, {name} matrix: {scores[name]:.1f} dB")
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300, help="default: 300")
    main(parser.parse_args().steps)
