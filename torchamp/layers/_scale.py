"""Newton steps on the signal's overall scale, which message passing alone finds slowly."""

from torch import Tensor

from torchamp._numerics.complex import abs2


def stretch(q: Tensor, var: Tensor, s: Tensor, s_var: Tensor) -> Tensor:
    """The logarithm (..., 1) of the factor on q and √var under which y is most likely.

    Only the edges away from zero reveal the scale. If they are small beside the signal, as in a
    saturated quantiser, message passing alone would take hundreds of iterations to find it. The
    step leaves out the share that message passing does take, and it vanishes at the fixed points.
    """
    power = abs2(q) + var
    gradient = ((s.conj() * q).real + var * (abs2(s) - s_var)).sum(-1, keepdim=True)
    curvature = (s_var * power).sum(-1, keepdim=True) + 1
    taken = curvature / (s_var.sum(-1, keepdim=True) * power.mean(-1, keepdim=True) + 1)
    return (gradient / curvature * (1 - taken).clamp(min=0)).clamp(-0.5, 0.5)


def shrink(r: Tensor, r_var: Tensor, x: Tensor, x_var: Tensor) -> Tensor:
    """The logarithm (..., 1) of the factor on r under which a zero-mean prior suits it best.

    It is for signs, and a prior whose held variances alone fix the scale while its non-zero
    fraction is still moving. The curvature is about twice the number of non-zero entries.
    """
    freedom = (x_var / r_var).sum(-1, keepdim=True)
    gradient = freedom - ((x.conj() * (r - x)).real / r_var).sum(-1, keepdim=True)
    return (gradient / (2 * freedom + 1)).clamp(-0.5, 0.5)
