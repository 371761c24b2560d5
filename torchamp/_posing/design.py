"""The matrix in the solver's terms, under some model of the measurements."""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchamp._numerics.trees import map_tensors, select_own
from torchamp._posing.covariates import Covariates, in_real_parts, joined, regression
from torchamp._posing.given import Given
from torchamp._posing.whitening import Whitened, whitened_columns
from torchamp.channels import Channel
from torchamp.channels._base import FINE_LEVELS
from torchamp.operators import Matrix, Operator
from torchamp.operators._band import band_of
from torchamp.operators._base import empty
from torchamp.operators._energies import Energies
from torchamp.operators._inspection import can_factorise, dense, is_held, matrices_of, resolution
from torchamp.operators._matrix import MatrixWithSums
from torchamp.operators._projected import projected
from torchamp.operators._rows import real_parts
from torchamp.operators._simple import Diagonal, Scaled
from torchamp.operators._svd import can_decompose


class Model(NamedTuple):
    """What is taken to lie behind the measurements. `recover` may widen the user's model.

    Attributes:
        channel: The channel, with any offset or outliers.
        background: Whether x is sparse about a common level. The covariate for that is A·1.
        largest: The entries (..., N) that dwarf the rest of x. The covariate is A times them.
        evens_above: If each column is in units of its own, the squared norm below which one is
            taken to be zero.
        sigma: The deviation (..., M) of each row's noise, if it was fitted and is now held.
        reflections: The coefficients (..., P) of the noise's autoregression, if it was fitted.
        projects: Whether to project the covariates out even if no signal here calls for it.
        source: If the tries are logged, the function that made this model from an earlier answer,
            and the `origin` of that answer.
    """

    channel: Channel
    background: bool = False
    largest: Tensor | None = None
    evens_above: float | None = None
    sigma: Tensor | None = None
    reflections: Tensor | None = None
    projects: bool = False
    source: tuple[Callable[..., "Model"], Tensor] | None = None

    @property
    def fits(self) -> tuple[Tensor | None, ...]:
        """What was fitted to an earlier answer."""
        return self.largest, self.sigma, self.reflections

    def has_design_of(self, other: "Model", design: "Design") -> bool:
        """Whether the `design` of the `other` model is this one's too."""
        has_same_columns = self.channel.finds_offset == other.channel.finds_offset and (
            (self.background, self.evens_above) == (other.background, other.evens_above)
        )
        has_same_weights = self.sigma is other.sigma or design.covariates is None
        has_same_fits = self.largest is other.largest and self.reflections is other.reflections
        return has_same_columns and has_same_fits and has_same_weights


class Design(NamedTuple):
    """The matrix that the layers see, and how it came from the user's.

    Attributes:
        A: That matrix, whose rows have unit norm on average.
        unit: The factor (..., 1) by which it was divided for that.
        whole: The matrix before any projection or change of its columns' norms.
        covariates: The columns of any offset, of the user, and of a background or largest entries.
        is_projected: Whether they were taken out of A.
        norms: The norms (..., N) by which the columns were divided, if they were.
    """

    A: Scaled
    unit: Tensor
    whole: Scaled
    covariates: Covariates | None = None
    is_projected: bool = False
    norms: Tensor | None = None

    @classmethod
    def of(cls, given: Given, model: Model, *, inspects: bool) -> "Design":
        """Only if it `inspects` may this branch on values, or give each signal a matrix."""
        A, size = given.A, given.size
        if model.reflections is not None:
            if is_held(A):
                A = Matrix(whitened_columns(dense(A), model.reflections))
            else:  # then the signals come one at a time
                A = Whitened(A, model.reflections.flatten())
            size = A.norm()[..., None]
        A = real_parts(A) if given.stacked else A
        unit = size / A.shape[-2] ** 0.5
        design = _with_covariates(
            cls(whole := Scaled(A, 1 / unit), unit, whole), given, model, inspects
        )
        return design if model.evens_above is None else _evened(design, model.evens_above)

    def select(self, mask: Tensor) -> Self:
        """The design for the signals in `mask` (...), as a flat batch."""
        A = matrices_of(self.A, mask)
        unit, norms = map_tensors(lambda t: select_own(t, mask, 1), (self.unit, self.norms))
        covariates = map_tensors(lambda t: select_own(t, mask, 2), self.covariates)
        whole = A if self.whole is self.A else matrices_of(self.whole, mask)
        return type(self)(A, unit, whole, covariates, self.is_projected, norms)

    def response(self) -> Tensor:
        """A·1, the measurements (..., M) of a constant signal."""
        return self.whole(_ones(self.whole))


def gives_each_a_matrix(given: Given, model: Model) -> bool:
    """Whether signals that share A may have different matrices once covariates are taken out."""
    if len(given.A.shape) > 2 or given.pool or given.y.numel() == 0:
        return False
    if model.reflections is not None or (
        given.covariates is not None and given.covariates.ndim > 2
    ):
        return True
    has_columns = (
        given.covariates is not None or model.background or model.channel.finds_offset_in_levels
    )
    return has_columns and (weights := _weights(given, model)) is not None and weights.ndim > 1


def _with_covariates(design: Design, given: Given, model: Model, inspects: bool) -> Design:
    A, channel = design.A, model.channel
    is_any = given.covariates is not None or model.background or model.largest is not None
    # A network's offset, and one behind signs, are otherwise left to the channel alone.
    has_offset = channel.finds_offset and (is_any or (inspects and channel.finds_offset_in_levels))
    if not (is_any or has_offset):
        return design
    columns = given.size.new_ones(given.A.shape[-2], int(has_offset))
    columns = columns if given.covariates is None else joined(columns, given.covariates)
    columns = columns if model.reflections is None else whitened_columns(columns, model.reflections)
    columns = in_real_parts(columns) if given.stacked else columns
    columns = joined(columns, A.inner(_ones(A))[..., None]) if model.background else columns
    weights, offsets = (
        _weights(given, model) if inspects else None,
        has_offset * (1 + given.stacked),
    )
    if columns.shape[-1]:
        covariates = Covariates.of(columns, weights, A, offsets)
        design = _projected(design, covariates, weights, inspects, model)
    if given.check and not (has_offset or model.background) and not (design.A.norm() > 0).all():
        raise ValueError(
            "The covariates can give every column of A, so y says nothing about x. Leave out "
            "those that repeat A."
        )
    if model.largest is None:
        return design
    # These differ between signals, so to project them out would take a matrix for each.
    found = Covariates.of(joined(columns, A.inner(model.largest)[..., None]), weights, A, offsets)
    if design.covariates is not None:
        found = found._replace(transfer=pad(design.covariates.transfer, (0, 0, 0, 1)))
    return design._replace(covariates=found)


def _projected(
    design: Design, covariates: Covariates, weights: Tensor | None, inspects: bool, model: Model
) -> Design:
    """The design with the covariates taken out of A, unless that would cost more than it gains.

    A large operator would lose its SVD, and an offset is tried often and is mostly no concern.
    These two are projected only if x could stand in for the covariates. A long record would lose
    its band, without which it cannot be solved.
    """
    A, basis = design.A.inner, covariates.basis
    if inspects and model.channel.levels >= FINE_LEVELS and not model.projects and band_of(A):
        return design._replace(covariates=covariates)
    transfer, is_strong = regression(design.A, basis, weights)
    if (not is_held(A) and can_decompose(A, can_factorise)) or basis.shape[
        -1
    ] == covariates.offsets:
        if not (model.projects or (inspects and is_strong.any())):
            return design._replace(covariates=covariates)
        transfer = transfer * is_strong[..., None, None]
    left = projected(A, basis, transfer * design.unit[..., None])
    share = (left.norm()[..., None] / A.shape[-2] ** 0.5 / design.unit).clamp(min=resolution(A))
    unit, covariates = (
        design.unit * share,
        covariates._replace(transfer=transfer / share[..., None]),
    )
    return Design(Scaled(left, 1 / unit), unit, design.whole, covariates, True)


def _evened(design: Design, least: float) -> Design:
    energies, A = Energies(design.A).columns, design.A.inner
    norms = energies.where(energies > least, 1).sqrt()
    if isinstance(A, Matrix):
        A = MatrixWithSums.of(Matrix(A.entries.to(A.dtype) / norms[..., None, :]))
    else:
        A = A @ Diagonal(1 / norms)
    return design._replace(A=Scaled(A, design.A.factor), norms=norms)


def _ones(A: Operator) -> Tensor:
    return empty(A).new_ones(A.shape[-1])


def _weights(given: Given, model: Model) -> Tensor | None:
    """The precisions (M,) or (..., M) by which the rows count in a projection. With any others,
    the precise rows would tie x to the covariates."""
    if model.sigma is not None:
        weights = (model.sigma.amin(-1, keepdim=True) / model.sigma).square()
    elif given.precision is not None and given.precision.numel():
        weights = given.precision.repeat_interleave(1 + given.stacked, -1)
    else:
        return None
    each = weights.reshape(-1, weights.shape[-1])
    return each.mean(0) if given.pool or torch.allclose(each, each[0], atol=0) else weights
