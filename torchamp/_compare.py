"""`compare`: any methods on the same problems, with paired gains."""

import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchamp._comparison import Comparison, Result
from torchamp._held_out import HIDDEN, HeldOut, hide
from torchamp._methods import Answer, Trial, estimate_of, run_method
from torchamp._network import UnrolledAMP
from torchamp._numerics.complex import abs2
from torchamp._numerics.inputs import as_tensor, broadcast
from torchamp._numerics.statistics import interval
from torchamp._numerics.tensors import placed
from torchamp._posing.entry import accept
from torchamp._posing.given import Given
from torchamp._posing.terms import parts
from torchamp._simulation import seeded, snr_db
from torchamp._solution import Solution, Status
from torchamp.channels import Channel
from torchamp.layers import Layer
from torchamp.operators import Matrix, Operator, as_operator

MISLEADING = 10  # times the predicted squared error, beyond which an answer misleads
_FOLDS = 10  # different choices of hidden rows. Signals that share one can be solved together.
_WORST_ESTIMATE = 1e-6  # an estimate of zero counts as this share of the truth


def compare(
    methods: Mapping[str, Any],
    y: Any,
    A: Any,
    x: Any = None,
    *,
    channel: Channel | None = None,
    mask: Any = None,
    real: bool = False,
    sigma: Any = None,
    covariates: Any = None,
    noise_var: Any = None,
    hidden: float = HIDDEN,
    seed: int = 0,
) -> Comparison:
    """Run several methods on the same problems, and compare each with the first.

    With the true signals, the score is the SNR. Without them, some rows of y are hidden from every
    method, and the score is how well its answer predicts those.

    Args:
        methods: The methods by name. Each is a network, a layer, or a function of `(y, A)` such as
            `recover` or a baseline. A function returns the estimates, a `Solution`, or a list with
            one for each of its layers. It is given `channel`, `mask`, `real`, `sigma` and
            `covariates` if it has arguments of those names. If it takes no `mask`, it gets only
            the rows that it may see. Bind any other arguments with `functools.partial`.
        y: The measurements `(..., M)`, as `recover` takes them.
        A: The matrix or operator, as `recover` takes it.
        x: The true signals `(..., N)`, if they are known.
        channel: The channel that gave y. By default it is that of the first method that has one,
            or else `channels.OneBit()`.
        mask: Bool `(..., M)`, False where y was not measured.
        real: x is real, though A and y are complex.
        sigma: The deviation `(..., M)` of each measurement's noise, up to a common factor.
        covariates: Columns `(M, K)` or `(..., M, K)` beside A, as `recover` takes them.
        noise_var: The true noise variance, a number or `(...)`, by which to judge its estimates.
        hidden: The share of each signal's rows that is hidden if there is no `x`.
        seed: The seed that chooses those rows.

    Returns:
        A `Comparison`, which prints as a table.

    Example:
        >>> from torchamp import recover
        >>> _ = torch.manual_seed(0)
        >>> A, x = torch.randn(300, 100), torch.randn(20, 100) * (torch.rand(20, 100) < 0.1)
        >>> table = compare({"built-in": recover, "short": UnrolledAMP(2)}, x @ A.T > 0, A, x)
        >>> table["short"].gain_interval[1] < 0
        True
    """
    _check(methods, hidden)
    channel = parts(None, channel or next(filter(None, map(_channel_of, methods.values())), None))[
        1
    ]
    operator = as_operator(A)
    if isinstance(operator, Matrix) and operator is not A:  # an array becomes a tensor
        A = operator.entries
    stated = {"mask": mask, "real": real or None, "sigma": sigma, "covariates": covariates}
    options = {name: value for name, value in stated.items() if value is not None}
    given = accept(y, operator, **options)
    given.checked(channel)
    y, batch, n = given.y, given.y.shape[:-1], operator.shape[-1]
    if not batch.numel():
        raise ValueError("y holds no signals, so there is nothing to compare.")
    if mask is not None:
        options["mask"] = as_tensor(mask, "mask").to(y.device)

    score: Callable[[Answer], Tensor]
    if x is None:
        held_out = HeldOut.of(y, operator, channel, partial(_folds, hidden, seed), **options)
        score, options["mask"] = held_out.score_db, held_out.shown
    else:
        x = _as_truth(x, given)
        score = partial(_snr_db, x, not channel.carries_scale)

    results: dict[str, Result] = {}
    for name, method in methods.items():
        try:
            trial = run_method(method, y, A, options | {"channel": channel})
        except Exception as error:
            error.add_note(f"This came from the method {name!r}.")
            raise
        _warn_of_another_channel(name, method, channel, given)
        _check_answers(name, trial, (*batch, n))
        with torch.no_grad():
            scores = [score(answer).cpu() for answer in trial.answers]
        first = next(iter(results.values())).scores_db if results else scores[-1]
        gain, margin = interval((scores[-1] - first).flatten().tolist(), _groups(operator, batch))
        margin = math.inf if margin is None else margin
        mean, last = float(scores[-1].mean()), trial.answers[-1]
        results[name] = Result(
            snr_db=None if x is None else mean,
            held_out_db=mean if x is None else None,
            gain_db=gain,
            gain_interval=(gain - margin, gain + margin),
            by_layer_db=tuple(float(each.mean()) for each in scores),
            seconds=trial.seconds / batch.numel(),
            scores_db=scores[-1],
            **_honesty(last, x, noise_var, channel, isinstance(method, UnrolledAMP)),
        )
    return Comparison(results)


def _check(methods: Any, hidden: float) -> None:
    if not (isinstance(methods, Mapping) and methods):
        raise TypeError('methods must be a dict by name, such as {"built-in": torchamp.recover}.')
    for name, method in methods.items():
        if not callable(method):
            raise TypeError(
                f"The method {name!r} is a {type(method).__name__}. Give a network, a layer or a "
                f"function of (y, A); torchamp.load opens a saved network."
            )
    if not 0 < hidden < 1:
        raise ValueError(f"hidden is a share of the rows, above 0 and below 1, not {hidden}.")


def _channel_of(method: Any) -> Channel | None:
    given = getattr(method, "keywords", {})
    owner = given.get("algorithm", method)
    return owner.channel if isinstance(owner, UnrolledAMP | Layer) else given.get("channel")


def _warn_of_another_channel(name: str, method: Any, channel: Channel, given: Given) -> None:
    """A network keeps its own channel. With other thresholds it would lose, and not by its
    fault."""
    if not isinstance(method, UnrolledAMP | Layer) or method.channel is channel:
        return
    unit = torch.ones_like(given.size)
    ours, theirs = (given.observe(each, unit) for each in (channel, method.channel))
    pairs = zip(ours, theirs, strict=False)
    if not all(torch.isclose(a, b.to(a), equal_nan=True).all() for a, b in pairs):
        warnings.warn(
            f"The network {name!r} keeps its own {type(method.channel).__name__}, which reads y "
            f"differently from the channel of this comparison. Give it that channel, as in "
            f"torchamp.load(path, channel=...).",
            stacklevel=3,
        )


def _as_truth(x: Any, given: Given) -> Tensor:
    x, wanted = placed(as_tensor(x, "x"), given.y.device), (*given.y.shape[:-1], given.A.shape[-1])
    if x.shape[-1:] != wanted[-1:] or broadcast(x.shape, wanted) != wanted:
        raise ValueError(
            f"x is {tuple(x.shape)}, but y and A call for {wanted}, with a signal in each row."
        )
    x = x.expand(wanted).to(torch.promote_types(x.dtype, given.size.dtype))
    if not (has_snr := x.isfinite().all(-1) & x.any(-1)).all():
        place = tuple((~has_snr).nonzero()[0].tolist())
        raise ValueError(
            f"Signal {place} of x is all zeros or is not finite, so it has no SNR. Drop it."
        )
    return x


def _check_answers(name: str, trial: Trial, shape: tuple[int, ...]) -> None:
    for estimate in map(estimate_of, trial.answers):
        if estimate.shape != shape:
            raise ValueError(
                f"The method {name!r} returned {tuple(estimate.shape)}. Make it return {shape}, "
                f"with a flat estimate for each signal."
            )
        if not estimate.isfinite().all():
            raise ValueError(
                f"The method {name!r} returned NaN or infinity. Return zeros where it fails."
            )


def _folds(share: float, seed: int, taken: Tensor) -> Tensor:
    """The hidden rows (..., M). The signals take turns at a few choices of them."""
    rows = taken.reshape(-1, taken.shape[-1])
    hidden = torch.zeros_like(rows)
    for fold in range(min(_FOLDS, len(rows))):
        patterns, pattern = rows[fold::_FOLDS].unique(dim=0, return_inverse=True)
        hidden[fold::_FOLDS] = hide(patterns, share, seeded(seed, "hidden", fold))[pattern]
    return hidden.view(taken.shape)


def _snr_db(x: Tensor, unit_norm: bool, answer: Answer) -> Tensor:
    return snr_db(estimate_of(answer).to(x.device), x, unit_norm=unit_norm)


def _groups(A: Operator, batch: torch.Size) -> list[int]:
    """The number of each signal's matrix."""
    numbers = torch.arange(math.prod(A.shape[:-2]), device="cpu").view(A.shape[:-2])
    return numbers.expand(batch).flatten().tolist()


def _honesty(
    answer: Answer, x: Tensor | None, noise_var: Any, channel: Channel, is_network: bool
) -> dict[str, Any]:
    """How often a `Solution` is flagged or misleads, and how far its parameters are from true."""
    found = dict.fromkeys(("flagged", "misleading", "fraction_error_db", "noise_error_db"))
    if not isinstance(answer, Solution):
        return found
    is_flagged = (
        answer.status == Status.DIVERGED if is_network else answer.status != Status.CONVERGED
    )
    found["flagged"] = float(is_flagged.float().mean())
    if x is None:
        return found
    factor = torch.ones_like(x[..., 0].real)
    if not channel.carries_scale:  # the answer has unit norm, unless its prior fixed the scale
        unit = torch.linalg.vector_norm(x, dim=-1).reciprocal()
        factor = min(factor, unit, key=lambda k: float(abs2(answer.x - k[..., None] * x).sum()))
    error = abs2(answer.x - factor[..., None] * x).sum(-1)
    found["misleading"] = float(
        (~is_flagged & (error > MISLEADING * answer.x_var.sum(-1))).float().mean()
    )
    if hasattr(answer.prior, "nonzero_fraction") and not x.all():
        found["fraction_error_db"] = _error_db(
            answer.prior.nonzero_fraction, (x != 0).float().mean(-1)
        )
    if noise_var is not None and (truth := as_tensor(noise_var, "noise_var").to(factor)).all():
        found["noise_error_db"] = _error_db(answer.channel.noise_var, truth * factor.square())
    return found


def _error_db(estimate: Tensor, truth: Tensor) -> float:
    return 10 * float((estimate / truth).clamp(min=_WORST_ESTIMATE).log10().abs().cpu().median())
