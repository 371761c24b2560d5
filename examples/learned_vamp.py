"""Learned VAMP (Borgerding, Schniter and Rangan, 2017), beside built-in estimation.

Each layer learns its linear estimator's gain for every singular value, and a shrinkage function.
"""

import torch
from torch import Tensor, nn

import torchamp
from torchamp import GVAMPLayer, UnrolledAMP
from torchamp.channels import Gaussian
from torchamp.operators import Matrix, Operator

M, N, DEPTH, NOISE_VAR = 100, 200, 5, 2e-5


class LearnedVAMP(GVAMPLayer):
    def __init__(self) -> None:
        super().__init__(channel=Gaussian(noise_var=NOISE_VAR), estimate=False)
        self.log_ridges = nn.Parameter(torch.zeros(M))
        self.shape = nn.Parameter(torch.tensor([0.5, 0.0, 0.0]))

    def linear_estimate(
        self, x: Tensor, x_var: Tensor, z: Tensor, z_var: Tensor, A: Operator
    ) -> tuple[Tensor, Tensor]:
        U, values, V = A.svd()
        gain = values / (values**2 + self.log_ridges.exp() * z_var / x_var)
        share = (gain * values).sum(-1, keepdim=True) / N
        return x + V(gain * U.H(z - A(x))) / share, x_var * (1 / share - 1)

    def denoise(self, r: Tensor, r_var: Tensor, estimates: object) -> tuple[Tensor, Tensor]:
        width, gain, depth = self.shape.exp()
        square = r**2 / (width**2 * r_var)
        dip = depth * (-square / 2).exp()
        slope = (gain - dip * (1 - square)).mean(-1, keepdim=True).clamp(min=0.01)
        return (gain - dip) * r, slope * r_var


def learned_vamp() -> UnrolledAMP:
    return UnrolledAMP.from_layers([LearnedVAMP() for _ in range(DEPTH)])


def draw(A: Operator, count: int) -> tuple[Tensor, Tensor]:
    x = torch.randn(count, N) * (torch.rand(count, N).argsort() < N // 10)
    return A(x) + NOISE_VAR**0.5 * torch.randn(count, M), x


def main(steps: int = 600, path: str = "learned_vamp.safetensors") -> torchamp.Comparison:
    torch.manual_seed(0)
    U, _, Vh = torch.linalg.svd(torch.randn(M, N), full_matrices=False)
    values = torch.logspace(0, -1.2, M)  # a condition number of 16
    A, network = Matrix(U * (values * N**0.5 / values.norm()) @ Vh), learned_vamp()
    optimizer = torch.optim.Adam(network.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        y, x = draw(A, 64)
        optimizer.zero_grad()
        (network(y, A).x - x).square().sum(-1).log().mean().backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    torchamp.save(network, path)
    methods = {
        "built-in": UnrolledAMP(DEPTH, channel=Gaussian(), algorithm="gvamp"),
        "untrained": learned_vamp(),
        "learned VAMP": torchamp.load(path, into=learned_vamp()),
    }
    y, x = draw(A, 1000)
    print(table := torchamp.compare(methods, y, A, x))
    return table


if __name__ == "__main__":
    main()
