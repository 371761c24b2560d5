"""A fixed number of iterations, as a differentiable network."""

from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from typing import Any, Literal, Self, cast

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchamp._compile import Compiled, iterate
from torchamp._files.base import check_memory
from torchamp._numerics.inputs import as_count, as_number
from torchamp._numerics.modules import are_alike, with_parts
from torchamp._numerics.tensors import full_precision, has_values
from torchamp._numerics.trees import choose_each
from torchamp._posing.terms import parts
from torchamp._solution import Solution
from torchamp._solver.driver import drive
from torchamp.channels import Channel
from torchamp.layers import Layer, Problem, State
from torchamp.layers._estimator import Estimator
from torchamp.layers._stack import METHODS, are_all_unit_free, check_stack, method_of
from torchamp.layers._state import DEFAULT_TOL, has_blown_up
from torchamp.priors import BernoulliGaussianMixture, Prior

_LARGEST_SHIFT = 10.0  # keeps every starting value within floating point, whatever the weights
_LAYER_BYTES = 2**14  # the most that the modules of one layer take


class UnrolledAMP(nn.Module):
    """An unrolled network of `depth` iterations of AMP-PE, differentiable in A and in its weights.

    Untrained, it equals the classical algorithm. Its weights do not depend on M or N. Unlike
    `recover`, it does not inspect the matrix, check its answers or give warnings.

    Args:
        depth: The number of layers.
        prior: The model of the signal. By default it is `priors.BernoulliGaussianMixture()`.
        channel: The model of the measurements. By default it is `channels.OneBit()`.
        algorithm: "gamp" suits matrices with independent entries. "gvamp" takes an SVD of A, and
            suits any condition number. "ep" costs far more, and also suits blurs, fine grids and
            uneven sampling.
        damping: The weight of the new messages, in (0, 1], so that 1 is undamped.
        learn: What is trainable. "damping" is each layer's damping of the messages and of the
            parameter updates. "init" is the starting values of the prior, the noise and the state.
            "estimator" puts a small network in place of the EM and Newton updates; the default
            prior is then Bernoulli–Gaussian with zero mean.
        estimate: Run the EM and Newton updates. If False, the prior and the noise keep their
            starting values.
        per_entry: Track a variance for each entry and each measurement, and not one for all. This
            is needed if the rows or columns of A differ in norm.
        remove_mean: Split off the means of A's rows and columns, as GAMP needs for a 0/1 mask.
        detach_estimates: Let no gradient flow through the EM and Newton updates. The answers are
            the same, and training takes less time and memory.

    Attributes:
        layers: One `layers.Layer` for each iteration.

    Example:
        >>> net = UnrolledAMP(10, learn=("damping", "init"))
        >>> A = torch.randn(60, 20, requires_grad=True)
        >>> net(torch.randn(4, 60) > 0, A).x[:, 0].sum().backward()
        >>> A.grad.shape
        torch.Size([60, 20])
    """

    layers: nn.ModuleList
    offsets: nn.ParameterDict
    _iterate: Callable[..., State] = staticmethod(iterate)

    def __init__(
        self,
        depth: int,
        *,
        prior: Prior | None = None,
        channel: Channel | None = None,
        algorithm: Literal["gamp", "gvamp", "ep"] = "gamp",
        damping: float = 1.0,
        learn: Collection[str] = (),
        estimate: bool = True,
        per_entry: bool = False,
        remove_mean: bool = False,
        detach_estimates: bool = False,
    ) -> None:
        super().__init__()
        if damping is None:
            raise ValueError("A network's damping is a number in (0, 1]; only `recover` adapts it.")
        learn = _checked(learn, ("damping", "init", "estimator"))
        depth = as_count(depth, "depth")
        check_memory(depth * _LAYER_BYTES, f"A network of {depth} layers", "Lower the depth.")
        if algorithm not in ("gamp", "gvamp", "ep"):
            raise ValueError(
                f'algorithm must be "gamp", "gvamp" or "ep", not {algorithm!r}. A network is built '
                f"before it sees a matrix, so only `recover` can choose."
            )
        self.settings: dict[str, Any] = {
            "depth": depth,
            "algorithm": algorithm,
            "damping": as_number(damping, "damping"),
            "learn": sorted(learn),
            "estimate": bool(estimate),
            "per_entry": bool(per_entry),
            "remove_mean": bool(remove_mean),
        } | ({"detach_estimates": True} if detach_estimates else {})
        if prior is None and "estimator" in learn:
            prior = _estimators_prior()
        prior, channel = parts(prior, channel)
        # The linear steps of GVAMP and EP are exact for any mean.
        kind = METHODS["mean-removal" if algorithm == "gamp" and remove_mean else algorithm]
        options = {
            "learn_damping": "damping" in learn,
            "estimate": estimate,
            "per_entry": per_entry,
            "detach_estimates": detach_estimates,
        }
        _stack(self, (kind(prior, channel, damping=damping, **options) for _ in range(depth)))

    @classmethod
    def from_layers(cls, layers: Iterable[Layer], *, learn: Collection[str] = ()) -> Self:
        """Build a network from any layers, such as your subclasses of `GAMPLayer`.

        The layers must have the same channel. Each may have a prior of its own. Estimates pass on
        between priors that have the same settings and no weights, and any other prior begins at its
        own starting values. A layer of another method continues from the last one's x, as from a
        warm start.

        The priors must agree on whether they allow only real signals and, behind signs, on whether
        they fix the scale. `Smooth` under EP cannot be mixed with other layers.

        Args:
            layers: One for each iteration. Pass the same layer several times to tie its weights.
            learn: Any of "init" and "estimator", as for the constructor. To learn the damping, give
                each layer `learn_damping=True`.

        Example:
            >>> from torchamp import GAMPLayer
            >>> net = UnrolledAMP.from_layers([GAMPLayer(damping=d) for d in (1, 0.9, 0.8)])
            >>> len(net.trajectory(torch.randn(60) > 0, torch.randn(60, 20)))
            3
        """
        network, layers = cls.__new__(cls), list(layers)
        nn.Module.__init__(network)
        if not layers:
            raise ValueError("A network needs at least one layer.")
        check_stack(layers)
        learned = _checked(learn, ("init", "estimator"))
        estimator, *others = dict.fromkeys(layer.estimator for layer in layers)
        if others:
            raise ValueError("The layers have different estimators. Take them from one network.")
        if estimator is None and "estimator" in learned:  # another network may hold these layers
            copies = {layer: with_parts(layer) for layer in layers}
            layers = [copies[layer] for layer in layers]
        learned |= set() if estimator is None else {"estimator"}
        network.settings = {"depth": len(layers), "learn": sorted(learned)}
        _stack(network, layers, estimator)
        return network

    @property
    def prior(self) -> Prior:
        """The prior that the layers share, or else that of the first."""
        return self._first.prior

    @property
    def channel(self) -> Channel:
        """The channel that the layers share."""
        return self._first.channel

    def forward(
        self,
        y: Any,
        A: Any,
        *,
        check: bool = True,
        recompute: bool = False,
        mask: Any = None,
        real: bool = False,
        sigma: Any = None,
        pool: bool = False,
        covariates: Any = None,
    ) -> Solution:
        """Return the solution after the last layer.

        Args:
            y: The measurements `(..., M)`, as `recover` takes them.
            A: The matrix or operator, as `recover` takes it.
            check: Check the values of `y` and `A`. This is the only part of a GAMP pass that waits
                for a GPU.
            recompute: Use activation checkpointing, which saves memory by running each layer again
                in the backward pass.
            mask: Bool `(..., M)`. Where it is False, y is ignored and may be NaN.
            real: x is real, though A and y are complex.
            sigma: The standard deviation `(..., M)` of each measurement's noise, up to a common
                factor.
            pool: Estimate one prior and one noise level from the whole batch.
            covariates: Columns `(M, K)` or `(..., M, K)` beside A, as `recover` takes them.
        """
        options = {"mask": mask, "real": real, "sigma": sigma, "covariates": covariates}
        first = len(self.layers)
        return next(self._solutions(y, A, recompute, first, check=check, pool=pool, **options))

    def trajectory(
        self,
        y: Any,
        A: Any,
        *,
        check: bool = True,
        recompute: bool = False,
        mask: Any = None,
        real: bool = False,
        sigma: Any = None,
        pool: bool = False,
        covariates: Any = None,
    ) -> list[Solution]:
        """Return the solution after each layer. The arguments are those of `forward`."""
        options = {"mask": mask, "real": real, "sigma": sigma, "covariates": covariates}
        return list(self._solutions(y, A, recompute, 1, check=check, pool=pool, **options))

    def compile(self, **options: Any) -> None:
        """Compile one layer and reuse it at every depth. `options` go to `torch.compile`."""
        self._iterate = Compiled(iterate, **options)

    @property
    def _first(self) -> Layer:
        return self.layers[0]  # type: ignore[return-value]

    def _solutions(
        self, y: Any, A: Any, recompute: bool, first: int, **options: Any
    ) -> Iterator[Solution]:
        """The solutions after the layer number `first`, and after each later one."""
        layers = layers_of(self)
        posed = self._first.pose(y, A, resizes=are_all_unit_free(layers), **options)
        step = (
            partial(checkpoint, self._advance, use_reentrant=False) if recompute else self._advance
        )
        start, is_eager = partial(moved_start, self), self._iterate is iterate
        runs = drive(layers, posed.guess, posed.problem, step=step, is_eager=is_eager, start=start)
        for count, run in enumerate(runs, 1):
            if count >= first:
                layer, state, problem = layers[count - 1], run.state, run.problem
                status = layer.status(state, problem, DEFAULT_TOL, final=True)
                with full_precision(state.x.device):
                    found = posed.restore(
                        layer.solution(state, problem, status, count), layer.prior
                    )
                yield found.public()

    def _advance(self, layer: nn.Module, state: State, problem: Problem) -> State:
        new = self._iterate(layer, state, problem)
        if not new.x.requires_grad:
            return new
        # A signal that has run away stops before it overflows: its NaNs would reach the weights.
        is_lost = has_blown_up(state, problem)[..., 0]
        if is_lost.is_cpu and has_values(is_lost) and not is_lost.any():
            return new
        return choose_each(is_lost, state, new)


def moved_start(network: UnrolledAMP, layer: Layer, state: State, problem: Problem) -> State:
    """The first layer's starting state, moved by the network's learned shifts."""
    if not network.offsets:
        return state
    shifts = {
        name: shift.to(state.x_var).clamp(-_LARGEST_SHIFT, _LARGEST_SHIFT)
        for name, shift in network.offsets.items()
    }
    # A layer may discard a starting value, but DDP needs a gradient for every weight.
    nothing = 0 * torch.cat([shift.flatten() for shift in shifts.values()]).sum()
    return state._replace(
        q_var=state.q_var * (shifts["x_var"] + nothing).exp(),  # τx acts only through τq
        prior=layer.prior.move_start(state.prior, shifts),
        channel=layer.channel.move_start(state.channel, shifts),
    )


def built_in(network: UnrolledAMP, channel: Channel) -> UnrolledAMP:
    """The classical network with the same methods and starting damping, which estimates by
    EM and Newton steps. It has the same prior, unless that has weights."""
    prior: Prior | None = network.prior
    is_for_estimator = "estimator" in network.settings["learn"] and are_alike(
        network.prior, _estimators_prior()
    )
    if is_for_estimator or network.prior.state_dict():
        prior = None
    prior, channel = parts(prior, channel)
    return UnrolledAMP.from_layers(
        METHODS.get(method_of(layer), METHODS["gamp"])(
            prior, channel, damping=getattr(layer.damping, "start", None), per_entry=layer.per_entry
        )
        for layer in layers_of(network)
    )


def _estimators_prior() -> Prior:
    return BernoulliGaussianMixture(means=[0.0], fixed=True)


def layers_of(network: UnrolledAMP) -> list[Layer]:
    return cast(list[Layer], list(network.layers))


def _stack(
    network: UnrolledAMP, layers: Iterable[Layer], estimator: Estimator | None = None
) -> None:
    network.layers, network.offsets = nn.ModuleList(layers), nn.ParameterDict()
    add_prior_weights(network, estimator)


def add_prior_weights(network: UnrolledAMP, estimator: Estimator | None = None) -> None:
    """Create the network's trainable starting values and its estimator, unless an `estimator` is
    given."""
    learn, layers = network.settings["learn"], layers_of(network)
    if "init" in learn:
        network.offsets = nn.ParameterDict(_start_shifts(network.prior, network.channel))
    if "estimator" not in learn:
        return
    if not all(layer.estimate for layer in layers):
        raise ValueError('estimate=False leaves "estimator" nothing to do. Leave out one of them.')
    if not all(are_alike(layer.prior, network.prior) for layer in layers):
        raise ValueError('The layers share the "estimator", so give them the same prior.')
    estimator = estimator or Estimator(network.prior)
    for layer in layers:
        layer.estimator = estimator


def _checked(learn: Any, allowed: tuple[str, ...]) -> set[str]:
    names = {learn} if isinstance(learn, str | bool) else set(learn or ())
    if not names <= set(allowed):
        listed = ", ".join(f'"{name}"' for name in allowed)
        raise ValueError(f"learn takes any of {listed}, not {sorted(names)}.")
    return set(map(str, names))


def _start_shifts(prior: Prior, channel: Channel) -> dict[str, Tensor]:
    """The weights that move the starting values. A checkpoint keeps them under their bare names."""
    groups = prior.start_offsets(), channel.start_offsets(), {"x_var": torch.zeros(())}
    shifts = {name: zeros for group in groups for name, zeros in group.items()}
    if len(shifts) < sum(map(len, groups)):
        raise ValueError(
            f"The prior's start_offsets {list(groups[0])}, the channel's {list(groups[1])} and "
            f"x_var must all have different names. Rename yours."
        )
    return shifts
