"""The interface of a prior."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor, nn

# What a prior estimates for each signal: a named tuple of tensors, each of which starts with the
# batch axes. Every prior defines its own type.
Estimates = Any


class EntryMixtures(NamedTuple):
    """Each entry's distribution as a mixture of K Gaussians. All three are (..., K, N). A component
    with no mean and no variance is the spike at zero, and comes first if it is always there."""

    weights: Tensor
    means: Tensor
    variances: Tensor

    @classmethod
    def of(cls, weights: Tensor, means: Tensor, variances: Tensor) -> "EntryMixtures":
        """The mixture in which the means and the variances leave out the spike."""
        shape = *weights.shape[:-2], -1, weights.shape[-1]
        return cls(
            weights,
            *(nn.functional.pad(each.expand(shape), (0, 0, 1, 0)) for each in (means, variances)),
        )


class Prior(nn.Module, ABC):
    """The base class of priors, which model the distribution p(x) of the signal.

    In each iteration, message passing gives the prior a pseudo-measurement `r = x + N(0, r_var)` of
    the signal (the cavity distribution, in the terms of expectation propagation). The prior
    denoises it, and may re-estimate its own parameters from it. A subclass must define `start` and
    `posterior`. Every other method and attribute is optional.

    The module itself holds only settings. The parameters that it estimates for each signal, called
    its estimates, are passed in and out as a named tuple of tensors whose leading axes are the
    batch axes. Damping takes a weighted average of two such tuples, so the average of two valid
    ones must be valid. No method may branch on a tensor's value.

    A prior that needs white noise, but whose coefficients in an orthonormal basis do not, can
    define three more members so that expectation propagation (EP) can use it. `coefficients` is the
    prior of those coefficients, and takes the same estimates. `to_basis(x)` and `from_basis(u)` are
    the transform and its inverse. `Smooth` is an example.

    A prior whose `report` describes the posterior can define `following(denoise, estimates)`. If a
    layer has replaced `denoise`, this returns the final estimates that agree with that function.

    A prior that needs white noise can hold a `simpler` one, which must fit any scale. If A has
    similar or uneven columns, `recover` starts from the answer under that, and claims no less than
    half of its variance. The prior itself must then fit any scale too, or set `power`.

    For inclusion probabilities and fast samples in `torchamp.posterior`, a prior can define
    `mixtures(r, r_var, estimates)`. It returns the weights, the means and the variances, each
    `(..., K, N)`, of K Gaussians that make up each entry's posterior. The first is the spike at
    zero, with no mean and no variance.

    Attributes:
        power: The mean square `E|x|²` of an entry, if the prior knows it. Set it if the prior fixes
            the signal's scale and the channel does not.
        scale_free: True if the prior can fit a signal of any scale equally well. It must then
            define `rescale`. If the measurements carry no scale either, as with signs, the signal
            is returned with unit norm.
        holds_widths_only: True if the prior fixes the signal's scale only loosely, as the fixed
            variances of zero-mean components do while the number of entries in them is estimated.
            Message passing finds such a scale slowly, so the solver corrects it by `scale_step`.
        scale_doubt: The relative error of the scale, if only this prior fixes it.
        needs_white_noise: True if `r_var` must be the same for every entry. This rules out EP,
            unless the prior has `coefficients`, and the other retries of `recover`, except those
            that change the channel.
        prefers_white_noise: True if the prior accepts an `r_var` for each entry, but does best with
            a single one. Where A samples unevenly and has an SVD, `recover` then uses GVAMP with
            one variance instead of EP.
        has_structure: True if the entries depend on each other. `recover` then skips the checks
            that treat an answer as a few independent non-zeros.
        is_real: True if x is real whatever A is. A complex A then implies `real=True`.
        is_exchangeable: True if the entries are independent and identically distributed, whatever
            their number. With `pool=True`, `update` then receives the whole batch as one long
            signal. Otherwise each signal is updated separately, and the results are averaged.
        treats_signals_alike: False if the prior holds something for each signal. `start` is then
            always given the user's whole batch, and must put what is needed into the estimates.
    """

    power: float | None = None
    scale_free: bool = False
    holds_widths_only: bool = False
    scale_doubt: float = 0.0
    needs_white_noise: bool = False
    prefers_white_noise: bool = False
    has_structure: bool = False
    is_real: bool = False
    is_exchangeable: bool = False
    treats_signals_alike: bool = True

    @abstractmethod
    def start(self, x: Tensor, power: Tensor) -> Estimates:
        """Return the estimates from which the first iteration starts.

        Args:
            x: A tensor `(..., N)` with the shape, dtype and device of the signals.
            power: The mean square `(..., 1)` that the entries of each signal are expected to have.

        Returns:
            A named tuple of tensors whose leading axes are the batch axes of `x`.
        """

    @abstractmethod
    def posterior(self, r: Tensor, r_var: Tensor, estimates: Estimates) -> tuple[Tensor, Tensor]:
        """Denoise `r = x + N(0, r_var)`: return the posterior mean and variance of x.

        Args:
            r: The noisy signals `(..., N)`.
            r_var: The variance of their noise, `(..., 1)` or `(..., N)`.
            estimates: The prior's current estimates.

        Returns:
            The mean and the variance, each `(..., N)`. The variance is `E|x − mean|²`, so for
            complex x it is the sum over the real and imaginary parts.
        """

    def update(self, r: Tensor, r_var: Tensor, estimates: Estimates) -> Estimates:
        """Return estimates under which `r` has a higher marginal likelihood, as by an EM step.

        The layer damps the step by averaging the old and the new estimates. By default nothing is
        estimated.

        Args:
            r: The noisy signals `(..., N)`.
            r_var: The variance of their noise, `(..., 1)` or `(..., N)`.
            estimates: The prior's current estimates.
        """
        return estimates

    def record(self, r: Tensor, r_var: Tensor, estimates: Estimates) -> Estimates:
        """Return the estimates, with whatever `report` needs to know of `r` stored in them.

        This is called after the update has been damped, so what it stores is never damped. By
        default nothing is stored.

        Args:
            r: The noisy signals `(..., N)`.
            r_var: The variance of their noise, `(..., 1)` or `(..., N)`.
            estimates: The prior's current estimates.
        """
        return estimates

    def constrain(self, x: Tensor) -> Tensor:
        """Return the nearest signal that the prior allows. By default that is `x` itself.

        The answer of EP is the mean of a Gaussian approximation, so it can lie outside the prior's
        support.

        Args:
            x: The estimated signals `(..., N)`.
        """
        return x

    def rescale(self, estimates: Estimates, factor: Tensor) -> Estimates:
        """Return the estimates that describe the signal multiplied by `factor`.

        A prior that is `scale_free` must define this.

        Args:
            estimates: The prior's current estimates.
            factor: A positive factor `(..., 1)` for each signal.
        """
        raise NotImplementedError(f"{type(self).__name__} is scale_free, so it must have rescale.")

    def report(self, estimates: Estimates) -> Estimates:
        """Return what `Solution.prior` shows. By default that is the estimates themselves.

        Args:
            estimates: The prior's final estimates.
        """
        return estimates

    def expecting(self, fraction: float) -> "Prior":
        """Return the prior with which `recover` retries a signal of the given sparsity.

        Args:
            fraction: Roughly the fraction of the entries that are non-zero. 1 stands for a
                compressible signal, whose entries are of all sizes.

        Returns:
            A prior whose `report` has the same fields. The default is `self`, which means that
            there is no other prior to try.
        """
        return self

    @property
    def has_basis(self) -> bool:
        """Whether the prior defines `coefficients` and the orthonormal transform to them.

        Layers that keep a variance for each entry, such as EP, then solve for the coefficients
        instead of x.
        """
        return hasattr(self, "coefficients") and hasattr(self, "from_basis")

    def scale_step(self, r: Tensor, r_var: Tensor, x: Tensor, x_var: Tensor) -> Tensor:
        """Return the step `(..., 1)` in the logarithm of the signal's scale that the prior asks
        for.

        It is called only if `holds_widths_only` is set and the measurements carry no scale. By
        default it is a Newton step on the likelihood of r under a zero-mean prior, whose curvature
        is about twice the number of non-zero entries.

        Args:
            r: The noisy signals `(..., N)`.
            r_var: The variance of their noise, `(..., 1)` or `(..., N)`.
            x: Their posterior mean `(..., N)`.
            x_var: Their posterior variance `(..., N)`.
        """
        freedom = (x_var / r_var).sum(-1, keepdim=True)
        gradient = freedom - ((x.conj() * (r - x)).real / r_var).sum(-1, keepdim=True)
        return (gradient / (2 * freedom + 1)).clamp(-0.5, 0.5)

    def start_offsets(self) -> dict[str, Tensor]:
        """Name the starting values that a network with `learn="init"` can train.

        Returns:
            A tensor of zeros for each name. The network makes them parameters, and passes their
            trained values to `move_start`. By default there are none.
        """
        return {}

    def move_start(self, estimates: Estimates, offsets: Mapping[str, Tensor]) -> Estimates:
        """Return the starting estimates moved by trained shifts. They must still be valid.

        Args:
            estimates: The estimates that `start` returned.
            offsets: The trained values of the tensors of `start_offsets`, under the same names.
        """
        return estimates
