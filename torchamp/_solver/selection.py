"""Which method to try first on a matrix."""

import warnings
from typing import NamedTuple

from torch import Tensor

from torchamp._solution import ConvergenceWarning
from torchamp._solver.survey import Survey
from torchamp.layers import EPLayer, GAMPLayer, GVAMPLayer, Layer
from torchamp.layers._mean_removal import MeanRemovalLayer
from torchamp.operators._inspection import can_form
from torchamp.operators._svd import can_decompose


class Method(NamedTuple):
    layer: type[Layer]
    per_entry: bool


EP = Method(EPLayer, True)


def choose(survey: Survey, algorithm: str) -> dict[Method, Tensor]:
    """The methods to run, each with a mask (...) of the matrices in the batch that it suits.

    GAMP gets what looks like independent entries, with or without gains on the rows and columns.
    GVAMP gets other spectra, if an SVD is within reach. EP gets the rest, and uneven sampling.
    """
    A, no = survey.A, survey.no
    by_svd, by_ep = no | (algorithm == "gvamp"), no | (algorithm == "ep")
    if algorithm == "auto":
        coloured, by_ep = ~survey.white, survey.sampled_unevenly
        if by_ep.all() or not coloured.any() or can_decompose(A):
            by_svd = coloured & ~by_ep
        elif survey.per_entry:
            by_ep = by_ep | (coloured & (~survey.has_mean | survey.alike))
        elif (coloured & ~survey.has_mean).any():
            warnings.warn(
                "A does not look like independent entries, is too large for an SVD, and the prior "
                "rules out EP, so damped GAMP is used. It may settle far from the best answer. "
                "Give the operator an `svd` method, or use the default prior.",
                ConvergenceWarning,
                stacklevel=2,
            )
    plain = ~by_svd & ~by_ep
    has_mean = plain & survey.has_mean if plain.any() else no
    balanced = survey.uneven & can_form(A)
    masks = {
        Method(GAMPLayer, False): plain & ~has_mean & ~survey.uneven,
        Method(GAMPLayer, True): plain & ~has_mean & survey.uneven,
        Method(MeanRemovalLayer, survey.per_entry): has_mean,
        Method(GVAMPLayer, False): by_svd & ~balanced,
        Method(GVAMPLayer, True): by_svd & balanced,
        EP: by_ep,
    }
    chosen = {method: mask for method, mask in masks.items() if mask.any()}
    return chosen or {Method(GAMPLayer, False): plain}
