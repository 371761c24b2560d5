"""Columns that differ in norm, which can mean two things.

Either all entries of x have one distribution, and weak columns measure theirs poorly. Or each
column is in units of its own, and the entries times their columns' norms have one distribution.
"""

from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._posing.scale import Anchor
from torchamp._solution import Solution
from torchamp._solver.assess import Answer
from torchamp._solver.choose import Choice
from torchamp._solver.scale_error import normalised
from torchamp._solver.task import Task
from torchamp.operators import Matrix
from torchamp.operators._simple import Diagonal, Scaled

_ROUNDING = 1e-12  # the squared norm that a transform leaves in a column which it does not sample


def norms(choice: Choice) -> Tensor:
    """The norms (..., N) of the columns, with 1 for those that are zero."""
    energies = choice.energies.columns
    return energies.where(energies > _ROUNDING * choice.samples_unevenly.all(), 1).sqrt()


def evened(A: Scaled, norms: Tensor) -> Scaled:
    """A with its columns divided by `norms` (..., N)."""
    if isinstance(A.inner, Matrix):
        return Scaled(Matrix(A.inner.entries.to(A.dtype) / norms[..., None, :]), A.factor)
    return Scaled(A.inner @ Diagonal(1 / norms), A.factor)


def restored(answer: Answer, norms: Tensor, task: Task) -> Solution:
    """The solution for A itself, from the answer for `evened(A, norms)`."""
    (prior, channel, *_), problem = task.options, task.problem
    solution, found = answer.solution, answer.entries.found
    x, x_var = solution.x, solution.x_var
    # A weak column would magnify the faint mean of an entry that is almost surely zero.
    faint = (4 * abs2(x) < x_var) & found.any(-1, keepdim=True)
    share = abs2(problem.A(x * faint / norms)) / answer.at.var
    faint = faint & (share.mean(-1, keepdim=True) < 1)  # unless together they explain y
    x, x_var = x * ~faint, x_var + abs2(x) * faint
    usual = (x_var * found).sum(-1, keepdim=True) / found.sum(-1, keepdim=True)
    chance = (x_var / (2 * usual)).nan_to_num(1).clamp(1e-12, 1)  # that the entry is not zero
    x, x_var = x / norms, x_var / norms / norms
    if Anchor.of(prior, channel) is not Anchor.NOTHING:
        return solution._replace(x=x, x_var=x_var)
    # However large a missed entry is, it cannot make the direction more than wrong.
    x_var = x_var / (1 + x_var / (chance * abs2(x).sum(-1, keepdim=True) + 1e-30))
    return normalised(solution._replace(x=x, x_var=x_var), channel, problem)
