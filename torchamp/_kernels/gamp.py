"""Whole GAMP iterations: three kernels, with the operator's own two products between them."""

import logging
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchamp._kernels import passes
from torchamp._kernels.eligibility import needs_gradient, reason_to_use_torch
from torchamp._kernels.library import Call
from torchamp._numerics.modules import are_alike
from torchamp._numerics.trees import leaves, map_tensors

_LOG = logging.getLogger("torchamp")
# The signals that each thread works on at once: enough for the matrix products to reach full speed,
# and few enough to stay in the cache.
_SIGNALS_PER_THREAD = 256


class NativeGAMP:
    """Runs `GAMPLayer`s by native kernels, which update a copy of the state in place.

    Attributes:
        state: The copy of the state.
        status: Each signal's `Status` (...), if a stopping rule was given. A signal that stops
            keeps its state, and costs nothing more if the signals share their matrix.
        iterations: The number of iterations (...) of each signal, if a stopping rule was given.
        carried: What one kernel leaves for the next (..., 2). It ends with the factor on the scale.
    """

    @classmethod
    def of(
        cls,
        layers: Sequence[Any],
        state: Any,
        problem: Any,
        *,
        until: tuple[float, int] | None = None,
    ) -> Self | None:
        """Prepare to run these layers, or return None if they must run in torch.

        `until` is the stopping rule: the tolerance at which a signal has converged, and the largest
        number of iterations.
        """
        reason = obstacle(layers, state, problem)
        path = f"in torch, since {reason}" if reason else "on the native kernels"
        if reason is None and _is_trained(layers, state, problem):
            path = reason = "a layer at a time, since a gradient is needed"
        if not torch.compiler.is_compiling():
            _LOG.debug("%s runs %s.", type(layers[0]).__name__, path)
        return None if reason else cls(layers, state, problem, until)

    def __init__(
        self, layers: Sequence[Any], state: Any, problem: Any, until: tuple[float, int] | None
    ) -> None:
        layer, self.problem, self._stops = layers[0], problem, until is not None
        state = self.state = map_tensors(passes.copied, state)
        x, q, batch = state.x, state.q, state.x.shape[:-1]
        self._per_entry, self._var = layer.per_entry, problem.A.var
        self._packs, self._m, self._n = len(problem.A.shape) == 2, q.shape[-1], x.shape[-1]
        A = problem.A.mean
        general: tuple[Any, Any, float] = (
            partial(_checked_product, A, self._m),
            partial(_checked_product, A.H, self._n),
            1.0,
        )
        self._forward, self._adjoint, factor = A.unwrapped(x.dtype) or general
        running = torch.arange(batch.numel(), device=x.device)
        self.status, self.iterations = (running.new_zeros(batch) for _ in range(2))

        # If the signals share a matrix, the operand of a product packs the running signals into
        # consecutive rows. Otherwise it holds every signal, with the batch axes.
        count = len(running)
        if self._packs and until and len(layers) == 1:
            count = min(count, _SIGNALS_PER_THREAD * torch.get_num_threads())
        rows = (count,) if self._packs else batch
        self._rows = count
        self._operands = [
            like.new_empty(*rows, length * is_needed)
            for length in (self._m, self._n)
            for like, is_needed in ((x, True), (state.x_var, bool(layer.per_entry)))
        ]
        self._addresses = [operand.data_ptr() for operand in self._operands]
        self.carried = state.x_var.new_zeros(*batch, 2)
        self._call = gamp_call(layer, state, problem)
        self._call.set(
            batch={"signals": count},
            carried=self.carried,
            running=running,
            remaining=len(running),
            packs=self._packs,
            factor=factor,
            **dict(zip(("tol", "most_iterations"), until or (), strict=False)),
            status=self.status,
            iterations=self.iterations,
        )
        self._layer: Any = None

    @property
    def running(self) -> int:
        """How many signals have not stopped."""
        return self._call.fields.remaining

    def advance(self, layer: Any, may_stop: bool = True) -> Tensor:
        """Run one iteration of `layer`, and apply any stopping rule if the signals `may_stop`.
        Return its first product, which a backward pass needs.

        With one layer, a stopping rule and a shared matrix, only a limited number of signals
        advance. The others start as those stop.
        """
        call, fields, m, n = self._call, self._call.fields, self._m, self._n
        fields.stops = self._stops and may_stop
        if layer is not self._layer:
            adopt(call, layer, self.state.x_var)
            self._layer = layer
        if self._packs and self._rows > fields.remaining:
            self._rows = fields.remaining
            self._operands = [operand[: self._rows] for operand in self._operands]
        s, s_var, x, x_var = self._operands
        products = []  # keeps the tensors alive while the kernels read them through pointers

        def keep(product: Tensor) -> int:
            products.append(product)
            return product.data_ptr()

        fields.operand, fields.operand_var = self._addresses[:2]
        call.run("gamp_measure", m)
        fields.product = keep(self._adjoint(s))
        if self._per_entry:
            fields.product_var = keep(_checked_product(self._var.H, n, s_var))
        fields.operand, fields.operand_var = self._addresses[2:]
        call.run("gamp_denoise", 4 * n)  # an entry costs at least as much as four measurements
        fields.product = keep(self._forward(x))
        if self._per_entry:
            fields.product_var = keep(_checked_product(self._var, m, x_var))
        call.run("gamp_predict", m // 4)
        return products[0]


def gamp_call(layer: Any, state: Any, problem: Any) -> Call:
    """The arguments that every GAMP kernel takes: the layer's parts, the problem and the state."""
    x, q = state.x, state.q
    return Call(
        "Gamp",
        x,
        batch=passes.batch_fields(x, layer.per_entry),
        channel=passes.channel_fields(layer.channel, problem.observed, state.channel, q),
        prior=passes.mixture_fields(layer.prior, leaves(state.prior), x.shape[-1]),
        scale_free=layer.prior.scale_free,
        anchor=layer.anchor.value,
        holds_offset="offset" in layer.channel.holds(),
        expected_power=passes.packed(problem.power),
        taken=None if problem.taken is None else passes.packed(problem.taken),
        finest=problem.finest,
        resolution=problem.resolution,
        x=x,
        x_var=state.x_var,
        q=q,
        q_var=state.q_var,
        s=state.memory.s,
        precision=state.memory.precision,
        mean=state.memory.x,
        **state.progress._asdict(),
    )


def adopt(call: Call, layer: Any, like: Tensor) -> None:
    """Copy the layer's settings, such as its damping, into the kernels' arguments."""
    fields, damping = call.fields, layer.damping
    fields.estimates, fields.adapts = bool(layer.estimate), damping is None
    fields.least_damping = layer.least_damping
    if damping is not None:
        fields.step = float(damping.forward(like))
        fields.update_step = float(layer.update_damping.forward(like))


def _checked_product(A: Any, length: int, operand: Tensor) -> Tensor:
    """Apply any operator, check the result's shape, and make it contiguous for a kernel to read."""
    product = A(operand)
    if product.shape != (*operand.shape[:-1], length):
        raise ValueError(
            f"The operator turned {tuple(operand.shape)} into {tuple(product.shape)}. Make it "
            f"keep the leading axes, and return {length} values along the last."
        )
    # An operator may return its argument, and a kernel must not read what it is writing.
    is_same = product.untyped_storage().data_ptr() == operand.untyped_storage().data_ptr()
    return (passes.copied if is_same else passes.packed)(product.to(operand))


def obstacle(layers: Sequence[Any], state: Any, problem: Any) -> str | None:
    """The reason why the kernels cannot run these layers even without a gradient, if any."""
    first = layers[0]
    if reason := reason_to_use_torch([first], [state.x]):
        return reason
    if problem.profile is not None or problem.pool:
        return "the noise differs between measurements, or the signals pool their estimates"
    if problem.covariates is not None:
        return "there are covariates"
    if any(layer.estimator is not None for layer in layers):
        return "the estimator is learned"
    # A module's attributes are slow to look up, and a network has many layers.
    first_parts, *others = each = [vars(layer)["_modules"] for layer in layers]
    parts = dict.fromkeys(part for own in each for part in own.values() if part is not None)
    if reason := reason_to_use_torch([*layers[1:], *parts], _tensors(state, problem)):
        return reason
    if any(layer.per_entry != first.per_entry for layer in layers) or not all(
        are_alike(own[name], first_parts[name]) for own in others for name in ("prior", "channel")
    ):
        return "the layers differ in their parts"
    if not (
        passes.fits_channel(problem.observed, state.channel, state.q)
        and passes.fits_mixture(state.prior, state.x)
        and _fits_state(state, problem, first.per_entry)
    ):
        return "the batch is empty, or its tensors differ in shape"
    return None


def _is_trained(layers: Sequence[Any], state: Any, problem: Any) -> bool:
    if not torch.is_grad_enabled():
        return False
    weights = [weight for layer in layers for weight in layer.parameters()]
    # An operator may hold weights that only its product shows.
    return (
        needs_gradient([*weights, *_tensors(state, problem)])
        or problem.A.mean(state.x).requires_grad
    )


def _tensors(state: Any, problem: Any) -> list[Tensor]:
    return leaves((state, problem.observed, problem.power, problem.taken))


def _fits_state(state: Any, problem: Any, per_entry: bool) -> bool:
    batch, (m, n) = state.x.shape[:-1], problem.A.shape[-2:]
    rows = [
        (n, [state.x, state.x_var, state.memory.x, state.progress.change]),
        (m, [state.q, state.memory.s, *leaves(problem.taken)]),
        (n if per_entry else 1, [state.memory.precision]),
        (m if per_entry else 1, [state.q_var]),
        (1, [problem.power, state.progress.pace, state.progress.damping, state.progress.power]),
        (2, [state.progress.variances, state.progress.last_variances]),
    ]
    means = state.q, state.memory.s, state.memory.x, state.progress.change
    return all(mean.dtype == state.x.dtype for mean in means) and all(
        tensor.shape == (*batch, length) for length, tensors in rows for tensor in tensors
    )
