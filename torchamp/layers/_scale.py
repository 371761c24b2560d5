"""A Newton step on the signal's overall scale, for measurements that carry one."""

from torch import Tensor

from torchamp._complex import abs2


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
