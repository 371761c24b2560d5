"""`posterior`: the answer of `recover`, with what can be asked of the distribution behind it."""

import copy
import inspect
from collections.abc import Callable
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from torchamp._cross_validation import cross_validated
from torchamp._numerics.complex import abs2, join, split
from torchamp._numerics.inputs import as_count, as_tensor, broadcast
from torchamp._numerics.tensors import full_precision, under_vmap
from torchamp._numerics.trees import gather
from torchamp._posing.scale import Anchor
from torchamp._recover import recover, recovered
from torchamp._sampling.describe import described
from torchamp._sampling.draws import Random
from torchamp._sampling.fits import Fit, Sampler
from torchamp._sampling.samplers import draw
from torchamp._simulation import seeded
from torchamp._solution import Solution
from torchamp.operators import as_operator
from torchamp.operators._base import probe_vectors

_MOST_DRAWS, _FEWEST_DRAWS = 512, 32  # from which the intervals and the variances come
_DRAWN_ENTRIES = 2**22  # of one signal, up to which there are the most
_CHANGED = 1e-4  # the relative change in a product with A that rounding cannot give


def posterior(y: Any, A: Any, **options: Any) -> "Posterior":
    """Recover signals as `recover` does, and keep what is needed to ask more of them.

    The call costs what `recover` costs. Each further question is answered when it is first asked.

    Args:
        y: The measurements `(..., M)`.
        A: The matrix or the operator.
        **options: Any other arguments of `recover`.

    Example:
        >>> _ = torch.manual_seed(0)
        >>> A, x = torch.randn(400, 100), torch.zeros(100).index_fill(0, torch.tensor([7, 42]), 1)
        >>> (posterior((A @ x).sign(), A).inclusion > 0.95).nonzero().flatten()
        tensor([ 7, 42])
    """
    if under_vmap():
        raise ValueError("`posterior` does not work under vmap. Pass the whole batch without it.")
    (call := inspect.signature(recover).bind(y, as_operator(A), **options)).apply_defaults()
    for name in "y", "mask", "sigma", "covariates":  # the caller may reuse these buffers
        value = call.arguments[name]
        call.arguments[name] = value.clone() if isinstance(value, Tensor) else copy.deepcopy(value)
    fits = list[Fit]()
    solution = recovered(**call.arguments, keep=lambda *tries: fits.extend(Fit.each(*tries)))
    return Posterior(solution, fits, call.arguments)


class Posterior:
    """What `posterior` returns. Nothing in it has a gradient, but for a differentiable `solution`.

    If the measurements carry no scale, every draw has unit norm. If `recover` warned of a signal,
    its posterior cannot be trusted either.

    Attributes:
        solution: The answer of `recover`.
    """

    def __init__(self, solution: Solution, fits: list[Fit], arguments: dict[str, Any]) -> None:
        self.solution, self._fits, self._arguments = solution, fits, arguments
        self._mark = self._mark_of_matrix()

    @cached_property
    def methods(self) -> Any:
        """A sentence for each signal on which method gave its answer, what it found in the
        measurements, and how it is sampled. For a batch they come in lists of its shape."""
        status = self.solution.status
        texts = np.empty(status.numel(), object)
        for fit in self._fits:
            for place in fit.task.places.tolist():
                texts[place] = described(fit, self.solution, place)
        return texts.reshape(status.shape).tolist()

    @cached_property
    def score(self) -> Tensor:
        """How well `(...)` this model predicts rows that it has not seen, in decibels.

        Of several priors or bases for the same y, take the one with the highest. It is `compare`'s
        `held_out_db`, averaged over four more recoveries that each hide a tenth of the rows. If a
        `mask` has gaps, the hidden rows come in runs as long as those.
        """
        self._check_matrix()
        return cross_validated(self._arguments)

    @cached_property
    def inclusion(self) -> Tensor:
        """The probability `(..., N)` that each entry is not zero.

        It is 1 throughout a signal that turned out not to be sparse. On a flat background, it is
        the probability that an entry differs from that.

        Raises:
            ValueError: If the prior has no zeros, as `Smooth` and a `Denoiser` have none.
        """

        def each(fit: Fit) -> Tensor:
            if fit.sampler is Sampler.GIBBS:
                found = (self._drawn[fit] != 0).to(self.solution.x_var).mean(0)
            elif fit.is_compressible:
                found = torch.ones_like(fit.state.x.real)
            elif (mixtures := fit.mixtures) is not None:
                found = (mixtures.weights * ((mixtures.means != 0) | (mixtures.variances > 0))).sum(
                    -2
                )
            else:
                raise ValueError(
                    f"Under {type(fit.prior).__name__} with {type(fit.layer).__name__}, no entry "
                    f"is known to be exactly zero, so there is no inclusion probability. Use "
                    f"`interval` to see which entries differ from zero, or use a sparse prior."
                )
            largest = fit.task.posed.model.largest
            return (
                found.clamp(max=1)
                if largest is None
                else found.clamp(max=1).masked_fill(largest != 0, 1)
            )

        return self._gathered(each)

    def sample(self, count: int, *, generator: Generator | None = None) -> Tensor:
        """Return draws `(count, ..., N)` from the posterior.

        Args:
            count: How many to draw.
            generator: The source of the random numbers. By default it is torch's own.
        """
        count, random = as_count(count, "count"), Random(generator)
        return self._samples(lambda fit: fit.restore(draw(fit, count, random), random))

    def interval(self, level: float = 0.95, W: Any = None) -> tuple[Tensor, Tensor]:
        """Return the lower and the upper end `(..., N)` of each entry's credible interval.

        A central interval would shrink to zero for every faint entry. So this one has its level
        even if the entry is not zero, as far as the draws show that case. For complex signals, the
        real and the imaginary parts each have their own.

        Args:
            level: The probability inside the interval, between 0 and 1.
            W: A matrix or an operator. If it is given, the intervals are those of W·x.
        """
        if not 0 < level < 1:
            raise ValueError(f"level is a probability between 0 and 1, such as 0.95, not {level}.")
        ends = [_ends(part, (1 - level) / 2) for part in split(self._through(W))]
        low, high = map(join, zip(*ends, strict=True))
        return low, high

    def variance(self, W: Any = None) -> Tensor:
        """Return the variance `(..., K)` of each entry of W·x, which allows for the correlations.

        For coefficients in a basis, `variance(basis)` is the error map in the picture's own pixels.
        It comes from up to 512 draws, and is then right to about 6%.

        Args:
            W: A matrix `(K, N)`, one row `(N,)` or an operator. By default it is the identity.
        """
        values = self._through(W)
        return abs2(values - values.mean(0)).sum(0) / (len(values) - 1)

    @torch.no_grad()
    def _mark_of_matrix(self) -> Tensor:
        """One product stands for A, of which a copy could be too large."""
        A = self._arguments["A"]
        with full_precision(A.device):
            return A(probe_vectors(A, 1)[0])

    def _check_matrix(self) -> None:
        if torch.dist(self._mark_of_matrix(), self._mark) > _CHANGED * self._mark.norm():
            raise ValueError(
                "A has been changed in place since `posterior` was called. Ask before you change "
                "it, or pass a copy of A."
            )

    def _through(self, W: Any) -> Tensor:
        if W is None:
            return self._kept
        W = as_tensor(W, "W") if isinstance(W, list | tuple) else W
        if getattr(W, "ndim", 2) == 1:
            return self._through(W[None])[..., 0]
        W, x = as_operator(W), self.solution.x
        if W.shape[-1] != x.shape[-1] or broadcast(W.shape[:-2], x.shape[:-1]) != x.shape[:-1]:
            raise ValueError(
                f"W is {W.shape} and x is {tuple(x.shape)}. Give W a column for each entry of x, "
                f"and no batch axis that x lacks."
            )
        with torch.no_grad(), full_precision(x.device):
            return W.to(x.real.dtype, x.device)(self._kept)

    @cached_property
    def _drawn(self) -> dict[Fit, Tensor]:
        """The draws behind the summaries, in the solver's terms. They are always the same."""
        count = max(min(_DRAWN_ENTRIES // self.solution.x.shape[-1], _MOST_DRAWS), _FEWEST_DRAWS)
        if any(fit.sampler is Sampler.LOCALISATION for fit in self._fits):
            count = _FEWEST_DRAWS
        return {fit: draw(fit, count, Random(seeded("posterior"))) for fit in self._fits}

    @cached_property
    def _kept(self) -> Tensor:
        return self._samples(lambda fit: fit.restore(self._drawn[fit], Random(seeded("rest"))))

    def _samples(self, drawn: Callable[[Fit], Tensor]) -> Tensor:
        found = self._gathered(lambda fit: drawn(fit).movedim(0, 1)).movedim(
            self.solution.status.ndim, 0
        )
        is_free = all(fit.task.posed.anchor is Anchor.NOTHING for fit in self._fits)
        return normalize(found, dim=-1) if is_free and self._arguments["snapshots"] else found

    def _gathered(self, each: Callable[[Fit], Tensor]) -> Tensor:
        """One tensor for the user's batch, from each fit's (B, ..., N)."""
        x, batch = self.solution.x, self.solution.status.shape
        if not self._fits:
            raise ValueError(
                "The batch holds no signal, so there is no posterior. Pass one or more."
            )
        self._check_matrix()
        with torch.no_grad(), full_precision(x.device):
            found = gather([(fit.task.places, each(fit)) for fit in self._fits], batch)
        return found.unflatten(-1, x.shape[len(batch) :])


def _ends(values: Tensor, tail: float) -> tuple[Tensor, Tensor]:
    """The interval that leaves out this share of the draws that are not zero, on each side. Where
    they are too few for that, it is at least as wide as Student's."""
    count, ordered = len(values), values.sort(0).values
    rank = ((tail * ((values != 0).sum(0, keepdim=True) + 1)).long() - 1).clamp(min=0)
    low, high = (ordered.gather(0, each)[0] for each in (rank, count - 1 - rank))
    if tail * (count + 1) >= 1:
        return low, high
    z = NormalDist().inv_cdf(1 - tail)
    mean, reach = values.mean(0), values.std(0) * (z + (z**3 + 3 * z) / (4 * count))
    return low.minimum(mean - reach), high.maximum(mean + reach)
