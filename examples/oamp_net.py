"""OAMP-Net2 (He, Wen, Jin and Li, 2020), for 16-QAM from 8 users at 32 antennas with 3 bits.

Each layer learns four numbers: two for its linear estimate, and two for the denoiser's message.
"""

import torch
from torch import Tensor, nn

import torchamp
from torchamp import GVAMPLayer, UnrolledAMP
from torchamp.channels import Quantized
from torchamp.operators import Operator
from torchamp.priors import Symbols

ANTENNAS, USERS, DEPTH, NOISE_VAR = 32, 8, 5, 0.04
LEVELS = torch.tensor([-3.0, -1.0, 1.0, 3.0])
POINTS = (LEVELS[:, None] + 1j * LEVELS).flatten() / 10**0.5
PARTS = {"prior": Symbols(POINTS), "channel": Quantized.uniform(3, 0.42, noise_var=NOISE_VAR)}


class OAMPNet2(GVAMPLayer):
    def __init__(self) -> None:
        super().__init__(**PARTS, estimate=False)
        self.gamma, self.theta, self.phi, self.xi = (
            nn.Parameter(torch.tensor(v)) for v in (1.0, 1.0, 1.0, 0.0)
        )

    def linear_estimate(
        self, x: Tensor, x_var: Tensor, z: Tensor, z_var: Tensor, A: Operator
    ) -> tuple[Tensor, Tensor]:
        r, values = super().linear_estimate(x, x_var, z, z_var, A)[0], A.svd().values
        gain = values / (values**2 + z_var / x_var)
        gain = self.theta * gain / (gain * values).mean(-1, keepdim=True)
        error = (1 - gain * values) ** 2 * x_var + gain**2 * z_var
        return x + self.gamma * (r - x), error.mean(-1, keepdim=True)

    def prior_extrinsic(
        self, r: Tensor, r_var: Tensor, x: Tensor, x_var: Tensor
    ) -> tuple[Tensor, Tensor]:
        mean, var = super().prior_extrinsic(r, r_var, x, x_var)
        return self.phi * (mean - self.xi * r), var


def oamp_net() -> UnrolledAMP:
    return UnrolledAMP.from_layers([OAMPNet2() for _ in range(DEPTH)])


def draw(count: int) -> tuple[Tensor, Tensor, Tensor]:
    """The codes, a channel matrix for each block, and the indices of the symbols."""
    H = torch.randn(count, ANTENNAS, USERS, dtype=torch.complex64) / USERS**0.5
    sent = torch.randint(len(POINTS), (count, USERS))
    z = (H @ POINTS[sent][..., None])[..., 0]
    return PARTS["channel"].measure(z + NOISE_VAR**0.5 * torch.randn_like(z)), H, sent


def main(
    steps: int = 300, path: str = "oamp_net.safetensors", blocks: int = 10_000
) -> dict[str, float]:
    torch.manual_seed(0)
    network = oamp_net()
    optimizer = torch.optim.Adam(network.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        y, H, sent = draw(256)
        optimizer.zero_grad()
        nn.functional.nll_loss(network(y, H).prior.log_probabilities.mT, sent).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 0.1)
        optimizer.step()
        schedule.step()
    torchamp.save(network, path)
    methods = {
        "GVAMP": UnrolledAMP(DEPTH, **PARTS, algorithm="gvamp", estimate=False),
        "OAMP-Net2": torchamp.load(path, into=oamp_net()),
        "EP": UnrolledAMP(DEPTH, **PARTS, algorithm="ep", estimate=False),
    }
    (y, H, sent), rates = draw(blocks), {}
    print(torchamp.compare(methods, y, H, POINTS[sent]))
    for name, method in methods.items():
        with torch.no_grad():
            rates[name] = float(
                (method(y, H).prior.probabilities.argmax(-1) != sent).float().mean()
            )
        print(f"{name}: {rates[name]:.2%} of the symbols are wrong")
    return rates


if __name__ == "__main__":
    main()
