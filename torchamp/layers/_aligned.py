"""GVAMP for a matrix that measures the same directions that the denoiser preserves.

The Onsager correction assumes that the denoiser has the same divergence in every direction. But an
image denoiser preserves the coarse patterns that a camera measures, and removes the fine ones. The
correction is then too small, each q repeats its own measurement, and the noise estimate falls to
zero.
"""

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._numerics.iterative import inner
from torchamp._numerics.tensors import probes
from torchamp.layers._gvamp import MOST_KEPT, GVAMPLayer
from torchamp.layers._linear import LinearStep, Message
from torchamp.layers._scale import Belief
from torchamp.operators import Operator
from torchamp.priors import Prior
from torchamp.priors._denoiser import PROBE_STEP


class AlignedLayer(GVAMPLayer):
    """`GVAMPLayer`, with the Onsager term of q taken along the measured directions alone.

    That costs a second call of the prior, which must be one that sees white noise.
    """

    def _predict(
        self, linear: LinearStep, x: Message, z: Message, r: Tensor, r_var: Tensor, belief: Belief
    ) -> tuple[Tensor, Tensor]:
        q, q_var = linear.to_z(x, z)
        nudge = PROBE_STEP * r_var.sqrt() * linear.V(linear.V.H(_white(r)))
        moved = self._denoise(r + nudge, r_var, belief.prior)[0] - belief.x
        overall = (belief.x_var / r_var).mean(-1, keepdim=True).clamp(max=MOST_KEPT)
        along = (inner(nudge, moved) / inner(nudge, nudge)).clamp(max=MOST_KEPT).maximum(overall)
        more = q_var * (along - overall) / ((1 - along) * overall)
        return q - more * (z.mean - q) / (q_var + z.var), q_var + more


def is_aligned(prior: Prior, A: Operator, like: Tensor, power: Tensor) -> Tensor:
    """Whether white noise, once denoised, lies in the row space of each A clearly more than by
    chance.

    `like` holds signals (..., N) of the right type, and `power` (..., 1) is their mean square.
    """
    V, (m, n) = A.svd().V, A.shape[-2:]
    like, power = like.reshape(-1, n)[:1], power.reshape(-1, 1)[:1]
    estimates = prior.start(like, power)
    noises = torch.stack([_white(like), -_white(like)]) * power.sqrt()
    passed = torch.sub(*(prior.posterior(noise[None], power, estimates)[0][0] for noise in noises))
    share = abs2(V.H(passed)).sum(-1) / abs2(passed).sum(-1)
    by_chance = 4 * (2 * m * (n - m) / n**3) ** 0.5  # four deviations, for random directions
    return share > m / n + by_chance


def _white(like: Tensor) -> Tensor:
    return probes(1, like.shape[-1], like, circular=True)[0]
