"""`recover`: the checks of its options, and the call of the solver."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, partial
from typing import Any, Literal

import torch
from torch import Tensor

from torchamp._calibration.warnings import warn, warn_of_gradients
from torchamp._compile import Compiled
from torchamp._kernels.eligibility import are_stock
from torchamp._network import UnrolledAMP, layers_of, moved_start
from torchamp._numerics.inputs import as_count, as_number
from torchamp._numerics.tensors import full_precision, under_vmap
from torchamp._numerics.trees import map_tensors
from torchamp._posing.entry import accept
from torchamp._posing.given import Given
from torchamp._posing.mapped import mapped
from torchamp._posing.snapshots import join_snapshots, join_start, split_snapshots
from torchamp._posing.terms import parts
from torchamp._posing.warm import accept_start
from torchamp._solution import Solution
from torchamp._solver.driver import Stop, advance
from torchamp._solver.gradient import with_gradient
from torchamp._solver.progress import progress_bar
from torchamp._solver.search import solve
from torchamp._solver.task import Options, Try
from torchamp.channels import Channel
from torchamp.layers import Layer
from torchamp.layers._state import DEFAULT_TOL
from torchamp.operators import Operator, as_operator
from torchamp.operators._matrix import MatrixWithSums
from torchamp.priors import Prior


def recover(
    y: Any,
    A: Any,
    *,
    prior: Prior | None = None,
    channel: Channel | None = None,
    algorithm: Literal["auto", "gamp", "gvamp", "ep"] | Layer | UnrolledAMP = "auto",
    damping: float | None = None,
    max_iterations: int = 300,
    tol: float = DEFAULT_TOL,
    compile: bool = False,
    mask: Any = None,
    real: bool = False,
    sigma: Any = None,
    pool: bool = False,
    snapshots: bool = False,
    start: Solution | None = None,
    progress: bool = False,
    covariates: Any = None,
    tries: int | None = None,
    differentiable: bool = False,
) -> Solution:
    """Recover sparse signals from their measurements, estimating the prior and the noise too.

    Each signal has its own estimates, damping and stopping point, so its answer does not depend on
    its batch. Each answer is checked against its measurements. If the problem is hard or the check
    fails, other methods are tried, and the answer with the best leave-one-out likelihood is kept.
    No autograd graph is built, unless the call is `differentiable`.

    Args:
        y: The measurements `(..., M)`. They are signs, unless `channel` says otherwise.
        A: A matrix `(M, N)` or `(..., M, N)`, or anything else that `operators.as_operator` takes.
            Results are on its device and in its precision, which is at least float32.
        prior: The model of the signal. By default it is `priors.BernoulliGaussianMixture()`.
        channel: The model of the measurements. By default it is `channels.OneBit()`.
        algorithm: "auto" starts with GAMP if A looks like a matrix of independent entries, with
            GVAMP if its SVD is affordable, and with EP otherwise or if it is small and coherent.
            Any other value allows that method alone. Per-entry variances and mean removal are added
            where A needs them. A layer, such as your own subclass, is repeated until it converges.
            A network runs its layers in order, and then repeats its last. These two bring their
            own prior, channel and damping, and get one try.
        damping: The weight of the new messages, in (0, 1]. By default it adapts to each signal.
        max_iterations: The most iterations of any one run.
        tol: A signal stops when the squared change in an iteration is less than this share of its
            predicted squared error. With 0, the first method runs for `max_iterations`, and its
            answer is not checked.
        compile: Compile the iteration with `torch.compile`, which takes about a minute the first
            time.
        mask: Bool `(..., M)`. Where it is False, that row is dropped, and y may be NaN.
        real: x is real, though A and y are complex.
        sigma: The standard deviation `(..., M)` of each measurement's noise, up to a factor that is
            still estimated. The noise variances are `noise_var * sigma**2`.
        pool: Estimate one prior and one noise level from the whole batch. This helps if each signal
            alone is too short to reveal them.
        snapshots: y is `(..., L, M)`, and its L signals share their support, as in the multiple
            measurement vector problem. They are solved as one, with `priors.Groups`, and share a
            status and their estimates.
        start: A solution for similar signals, such as the previous frame's, to use as a warm start.
            It is ignored for any signal whose y it does not predict.
        progress: Show a progress bar of the signals that have stopped.
        covariates: Columns C, `(M, K)` or `(..., M, K)`, whose coefficients b have no prior, as in
            y = Q(A·x + C·b + w − offset). Use them for a trend, a drift, hum or confounders. b is
            returned as `solution.channel.coefficients`.
        tries: The most runs for any one signal. With 1, the time follows `max_iterations`. By
            default the solver stops when no further try is likely to help.
        differentiable: Give the same answer the gradient of its fixed point, in y, A and the
            weights of the prior, the channel and the last layer. Its memory does not grow with the
            iterations. `x_var` gets the gradient of the layer's own variance. A signal that has
            diverged gets none.

    Returns:
        The signals, their variances and statuses, and the estimated parameters.

    Warns:
        ConvergenceWarning: If a signal diverged, failed its check or ran out of iterations (see
            `Solution.status`), or if the measurements say next to nothing about it, or if it
            has so many non-zeros that noise could not be told from signal. Each reason has a
            warning of its own, whose `signals` says which signals it means. One is for gradients
            that are not those of a fixed point, and may come in the backward pass.

    Example:
        >>> _ = torch.manual_seed(0)
        >>> A, x = torch.randn(1000, 200), torch.randn(200) * (torch.rand(200) < 0.1)
        >>> solution = recover((A @ x).sign(), A)
        >>> bool(torch.cosine_similarity(solution.x, x, dim=0) > 0.99)
        True
    """
    return recovered(**locals(), keep=None)


def recovered(
    y: Any,
    A: Any,
    prior: Prior | None,
    channel: Channel | None,
    algorithm: Any,
    damping: float | None,
    max_iterations: int,
    tol: float,
    compile: bool,
    real: bool,
    pool: bool,
    snapshots: bool,
    start: Solution | None,
    progress: bool,
    tries: int | None,
    differentiable: bool,
    keep: Callable[[list[Try], Any], None] | None,
    **arrays: Any,
) -> Solution:
    """`recover` with all its arguments given. `keep` gets every try, and each answer's origin."""
    max_iterations, tol = as_count(max_iterations, "max_iterations"), as_number(tol, "tol")
    tries = None if tries is None else as_count(tries, "tries")
    damping = None if damping is None else as_number(damping, "damping")
    if not 0 <= tol < math.inf:
        raise ValueError(f"tol must be zero or positive, not {tol}.")
    if not isinstance(start, Solution | None):
        raise TypeError(f"start must be the Solution of an earlier call, not a {type(start)}.")
    layers = _own_layers(algorithm, prior, channel, damping)
    if layers:
        prior, channel, tries = layers[-1].prior, layers[-1].channel, 1
    moved = partial(moved_start, algorithm) if isinstance(algorithm, UnrolledAMP) else None
    method = algorithm if isinstance(algorithm, str) else "own"
    chosen = {"algorithm": method != "auto", "damping": damping is not None}
    forced = [name for name in chosen if chosen[name]]

    keeps_graph = bool(differentiable) and torch.is_grad_enabled()
    if (is_transformed := torch._C._are_functorch_transforms_active()) and keeps_graph:
        raise ValueError(
            "differentiable=True does not work under torch.func. Use `backward` or "
            "torch.autograd.grad, or use UnrolledAMP."
        )

    log = list[Try]() if keeps_graph or keep else None

    def accepted(y: Any, A: Operator, **arrays: Any) -> tuple[Given, Prior | None]:
        is_real = real or (getattr(prior, "is_real", False) and A.dtype.is_complex)
        given = accept(
            y, A, real=is_real, pool=pool, inspects=not torch.is_grad_enabled(), **arrays
        )
        given, model = join_snapshots(given, prior) if snapshots else (given, prior)
        if layers and model is not prior:
            raise ValueError(
                f"A layer sees the {given.snapshots} snapshots as one signal. Give its Groups the "
                f"labels of all, as in labels.repeat({given.snapshots})."
            )
        return given, model

    def run(y: Any, A: Any, start: Any, mask: Any, sigma: Any, covariates: Any) -> Solution:
        A, arrays = as_operator(A), {"mask": mask, "sigma": sigma, "covariates": covariates}
        if under_vmap():
            if pool:
                raise ValueError("Under vmap, `recover` cannot pool. Pass the batch without vmap.")
            return mapped(run, y, A, start, **arrays)
        with torch.no_grad(), full_precision(A.device), progress_bar(progress) as bar:
            given, model = accepted(y, A, **arrays)
            start = start and (join_start(start) if snapshots else start)
            given = given._replace(earlier=start and accept_start(start, given))
            stop, own = Stop(tol, max_iterations, bar), layers[:max_iterations]
            step = Compiled(advance) if compile else advance
            usual = _default_parts()
            both = parts(
                usual[0] if model is None else model, usual[1] if channel is None else channel
            )
            options = Options(*both, method, damping, stop, step, own, moved, log=log)
            # Inference mode is faster, but a user's code may call autograd or keep tensors.
            is_ours = isinstance(given.A, MatrixWithSums) and are_stock(both) and not layers
            is_plain = is_ours and log is None and not (compile or is_transformed)
            with torch.inference_mode() if is_plain else nullcontext():
                found, remarks = solve(options, given, tries)
            found = map_tensors(Tensor.clone, found)  # so that it serves autograd
            warn(found, given, *options[:2], remarks, bool(tol), forced)
        with full_precision(A.device):
            if keeps_graph:
                given = accepted(y, A, **arrays)[0]
                found = with_gradient(found, options, given, warn_of_gradients)
            if snapshots:
                found = split_snapshots(found, A.shape[-1], *options[:2])
        if keep and log is not None:
            keep(log, found.origin)
        return found.public()

    return run(y, A, start, **arrays)


@cache
def _default_parts() -> tuple[Prior, Channel]:
    """Calls can share these, since a module holds only settings and no call hands it out."""
    return parts(None, None)


def _own_layers(
    algorithm: Any, prior: Prior | None, channel: Channel | None, damping: float | None
) -> list[Layer]:
    """The layers that `algorithm` holds, or none if it names a method."""
    if not isinstance(algorithm, Layer | UnrolledAMP):
        if algorithm not in ("auto", "gamp", "gvamp", "ep"):
            raise ValueError(
                f'algorithm must be "auto", "gamp", "gvamp" or "ep", or an instance of a layer or '
                f"of UnrolledAMP, not {algorithm!r}."
            )
        return []
    layers = [algorithm] if isinstance(algorithm, Layer) else layers_of(algorithm)
    own = {"prior": (prior, algorithm.prior), "channel": (channel, algorithm.channel)}
    for name, (given, has) in (own | {"damping": (damping, None)}).items():
        if given is not None and given is not has:
            raise ValueError(
                f"A layer or a network brings its own {name}. Leave out {name} here, and give it "
                f"to the {type(algorithm).__name__} when you build or load it."
            )
    return layers
