"""The error of an answer for columns that were scaled to equal norm.

Scaling back magnifies whatever the weak columns' entries hold.
"""

from torch import Tensor

from torchamp._calibration.residual import Prediction
from torchamp._numerics.complex import abs2
from torchamp._posing.scale import Anchor
from torchamp._posing.terms import Posed
from torchamp._solution import Outcome


def with_own_units(solution: Outcome, found: Tensor, at: Prediction, posed: Posed) -> Outcome:
    """The solution, made ready to be divided by the columns' norms."""
    x, x_var, norms = solution.x, solution.x_var, posed.design.norms
    assert norms is not None
    # A weak column would magnify the faint mean of an entry that is almost surely zero.
    faint = (4 * abs2(x) < x_var) & found.any(-1, keepdim=True)
    share = abs2(posed.problem.A(x * faint)) / at.var
    faint = faint & (share.mean(-1, keepdim=True) < 1)  # unless together they explain y
    x, x_var = x * ~faint, x_var + abs2(x) * faint
    if posed.anchor is Anchor.NOTHING:
        # However large a missed entry is, it cannot make the direction more than wrong.
        usual = (x_var * found).sum(-1, keepdim=True) / found.sum(-1, keepdim=True)
        chance = (x_var / (2 * usual)).nan_to_num(1).clamp(1e-12, 1)  # that it is not zero
        most = chance * abs2(x / norms).sum(-1, keepdim=True) + 1e-30
        x_var = x_var / (1 + x_var / norms / norms / most)
    return solution._replace(x=x, x_var=x_var)
