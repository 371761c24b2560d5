"""Three unrolled networks of the literature. Each is trained for one matrix.

Each takes measurements (B, M) and returns its estimates (B, N) after every layer.
"""

import math

import torch
from torch import Tensor, nn

# ALISTA's support selection, from its paper: the fraction of the entries that each layer adds to
# those exempt from shrinkage, and the most that are exempt.
_SELECTED_PER_LAYER, _MOST_SELECTED = 0.012, 0.13
_RIDGE = 0.01  # of the starting linear estimate, as in Borgerding, Schniter and Rangan


class LISTA(nn.Module):
    """x ← soft(S·x + B·y; θₜ), with S and B shared by the layers (Gregor and LeCun, 2010)."""

    def __init__(self, A: Tensor, depth: int) -> None:
        super().__init__()
        B = _ridge_inverse(A)
        self.B, self.S = _Matrix(B), _Matrix(torch.eye(len(B), device=A.device) - B @ A)
        self.log_thresholds = nn.Parameter(_log_spaced(0.3, 0.05, depth, A))

    def forward(self, y: Tensor) -> list[Tensor]:
        drive, S = y @ self.B().T, self.S()
        estimates: list[Tensor] = []
        for threshold in self.log_thresholds.exp():
            estimates.append(_soft(drive + estimates[-1] @ S.T if estimates else drive, threshold))
        return estimates


class ALISTA(nn.Module):
    """x ← soft(x + γₜ·Wᵀ·(y − A·x); θₜ), where W follows from A (Liu, Chen, Wang and Yin, 2019).

    W minimises the Frobenius norm of WᵀA subject to ones on its diagonal, a proxy for mutual
    coherence. A growing fraction of the largest entries is taken to be in the support, and is not
    shrunk.
    """

    def __init__(self, A: Tensor, depth: int) -> None:
        super().__init__()
        inverse = torch.linalg.pinv(A)
        self.A, self.W = A, inverse.T / (inverse.T * A).sum(0)
        self.steps = nn.Parameter(A.new_full((depth,), 0.8))
        self.log_thresholds = nn.Parameter(_log_spaced(0.5, 0.03, depth, A))

    def forward(self, y: Tensor) -> list[Tensor]:
        x, estimates = y.new_zeros(len(y), n := self.A.shape[1]), []
        pairs = zip(self.steps, self.log_thresholds.exp(), strict=True)
        for layer, (step, threshold) in enumerate(pairs, 1):
            r = x + step * (y - x @ self.A.T) @ self.W
            count = math.ceil(min(_SELECTED_PER_LAYER * layer, _MOST_SELECTED) * n)
            least = r.detach().abs().topk(count).values[:, -1:].maximum(threshold.detach())
            estimates.append(x := r.where(r.abs() >= least, _soft(r, threshold)))
        return estimates


class LAMP(nn.Module):
    """AMP with one learned matrix B, and in each layer a learned Bernoulli–Gaussian shrinkage
    (Borgerding, Schniter and Rangan, 2017).

    Each layer also learns a factor on B and one on the Onsager term. Without those it was 4 dB
    worse at six layers on the standard problem.
    """

    def __init__(self, A: Tensor, depth: int) -> None:
        super().__init__()
        B = _ridge_inverse(A)
        self.A, self.B = A, _Matrix(B * (len(B) / (A * B.T).sum()))
        self.log_widths = nn.Parameter(A.new_zeros(depth))
        self.log_odds = nn.Parameter(A.new_full((depth,), math.log(9)))  # of an entry being zero
        self.log_noises = nn.Parameter(A.new_zeros(depth))
        self.steps, self.onsagers = nn.Parameter(A.new_ones(depth)), nn.Parameter(A.new_ones(depth))

    def forward(self, y: Tensor) -> list[Tensor]:
        (m, n), B = self.A.shape, self.B()
        x, v, estimates = y.new_zeros(len(y), n), y, []
        for t, step in enumerate(self.steps):
            var = self.log_noises[t].exp() * v.square().mean(-1, keepdim=True)
            x, slope = shrink(x + step * v @ B.T, var, self.log_widths[t].exp(), self.log_odds[t])
            v = y - x @ self.A.T + self.onsagers[t] * (n / m) * slope.mean(-1, keepdim=True) * v
            estimates.append(x)
        return estimates


def shrink(r: Tensor, var: Tensor, width: Tensor, log_odds: Tensor) -> tuple[Tensor, Tensor]:
    """The posterior mean of a Bernoulli–Gaussian entry, and its derivative with respect to r.

    `var` is the noise variance, `width` the slab's variance, and `log_odds` those of being zero.
    """
    gain = width / (width + var)
    exponent = gain * r.square() / var
    responsibility = ((exponent - (width / var).log1p()) / 2 - log_odds).clamp(-30, 30).sigmoid()
    return responsibility * gain * r, responsibility * gain * (1 + (1 - responsibility) * exponent)


class _Matrix(nn.Module):
    """A learned matrix, stored as a scaled change from its start.

    The scale makes the learning rate of the scalar parameters suit its much smaller entries too.
    """

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.start, self.change = start, nn.Parameter(torch.zeros_like(start))
        self.unit = 0.05 / max(start.shape) ** 0.5

    def forward(self) -> Tensor:
        return self.start + self.unit * self.change


def _ridge_inverse(A: Tensor) -> Tensor:
    return torch.linalg.solve(A @ A.T + _RIDGE * torch.eye(len(A), device=A.device), A).T


def _log_spaced(first: float, last: float, depth: int, like: Tensor) -> Tensor:
    return torch.linspace(math.log(first), math.log(last), depth, device=like.device)


def _soft(r: Tensor, threshold: Tensor) -> Tensor:
    return r.sign() * (r.abs() - threshold).relu()
