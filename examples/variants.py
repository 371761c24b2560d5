"""Three unrolled variants, each a subclass that replaces one step of the GAMP layer.

All are trained on one matrix with correlated columns, where plain GAMP is poor.
"""

import torch
from torch import Tensor, nn

import torchamp
from torchamp import GAMPLayer, UnrolledAMP
from torchamp.layers import State
from torchamp.operators import Operator

M, N, DEPTH = 192, 64, 6


class LearnedMatrix(GAMPLayer):
    """A learned matrix takes the place of Aᴴ, as in LAMP. It starts as Aᴴ."""

    def __init__(self, change: nn.Linear) -> None:
        super().__init__(damping=0.6, learn_damping=True)
        self.change = change

    def input_linear(self, x: Tensor, s: Tensor, r_var: Tensor, A: Operator) -> Tensor:
        return x + r_var * (A.H(s) + self.change(s) / M)


class Shrinkage(GAMPLayer):
    """A smooth garrote shrinkage, with a learned threshold, replaces the prior's denoiser."""

    def __init__(self) -> None:
        super().__init__(damping=0.6, learn_damping=True)
        self.log_threshold = nn.Parameter(torch.ones(()))

    def denoise(self, r: Tensor, r_var: Tensor, estimates: object) -> tuple[Tensor, Tensor]:
        gain = r**4 / (r**4 + (self.log_threshold.exp() * r_var) ** 2)
        return gain * r, gain * (5 - 4 * gain) * r_var  # the variance is r_var times the slope


class PredictedDamping(GAMPLayer):
    """A small network sets each signal's damping from its relative posterior variance."""

    def __init__(self) -> None:
        super().__init__()
        self.predict = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1), nn.Sigmoid())

    def damping_weight(self, state: State) -> Tensor:
        error = state.x_var.mean(-1, keepdim=True)
        return self.predict((error / (error + state.x.square().mean(-1, keepdim=True))).log())


def stock() -> UnrolledAMP:
    return UnrolledAMP(DEPTH, damping=0.6, learn="damping")


def learned_matrix() -> UnrolledAMP:
    change = nn.Linear(M, N, bias=False)  # shared by all layers
    nn.init.zeros_(change.weight)
    return UnrolledAMP.from_layers([LearnedMatrix(change) for _ in range(DEPTH)])


def shrinkage() -> UnrolledAMP:
    return UnrolledAMP.from_layers([Shrinkage() for _ in range(DEPTH)])


def predicted_damping() -> UnrolledAMP:
    return UnrolledAMP.from_layers([PredictedDamping() for _ in range(DEPTH)])


def snr_db(network: UnrolledAMP, A: Tensor, count: int) -> Tensor:
    """The mean SNR at unit norm, on fresh signals with six non-zeros."""
    x = torch.randn(count, N) * (torch.rand(count, N).argsort() < 6)
    estimate = network(x @ A.T + 0.03 * torch.randn(count, M) > 0, A).x
    error = nn.functional.normalize(estimate) - nn.functional.normalize(x)
    return -10 * error.square().sum(-1).clamp(min=1e-6).log10().mean()


def main(steps: int = 400, folder: str = ".") -> dict[str, tuple[float, float]]:
    torch.manual_seed(0)
    lags = (torch.arange(N)[:, None] - torch.arange(N)).abs()
    A, scores = torch.randn(M, N) @ torch.linalg.cholesky(0.7**lags).T / M**0.5, {}
    for build in stock, learned_matrix, shrinkage, predicted_damping:
        network, path = build(), f"{folder}/{build.__name__}.safetensors"
        optimizer = torch.optim.Adam(network.parameters(), lr=0.03)
        for _ in range(steps):
            optimizer.zero_grad()
            (-snr_db(network, A, 64)).backward()
            if nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
                optimizer.step()
        torchamp.save(network, path)
        with torch.no_grad():
            pair = build(), torchamp.load(path, into=build())
            before, after = (float(snr_db(each, A, 1000)) for each in pair)
        scores[build.__name__] = before, after
        print(f"{build.__name__}: {before:.1f} dB untrained, {after:.1f} dB trained")
    return scores


if __name__ == "__main__":
    main()
