"""The tries with a Gaussian prior, for an answer whose neighbouring entries are alike."""

import torch
from torch import Tensor

from torchamp._calibration.assess import Answer
from torchamp._calibration.support import shortfall
from torchamp._numerics.complex import abs2, half_dimension
from torchamp._numerics.tensors import TINY
from torchamp._solution import Status
from torchamp._solver.choose import EP
from torchamp._solver.task import Task
from torchamp.operators._inspection import can_factorise
from torchamp.priors._envelope import SHARING, Envelope, Stationary

_FEWEST = 48  # entries, from which they can show a curve
_LAG = 3  # between the entries that are compared, since one spike may be spread over two
_ALIKE = 0.3  # their correlation, from which they may follow a curve
_FAINT_SHARE, _FEWEST_FAINT = 0.25, 4  # of the entries that were found, for an envelope to be tried
_UNLIKE = 0.1  # the chance that a record's gaps are unlike the rest of it


def may_have_envelope(task: Task, best: Answer) -> Tensor:
    """Whether (...) neighbours are alike in size. Through a blur, that is true of any answer.

    Under an envelope, the sizes run all the way down to the noise. Entries that all stand far above
    it are a sparse signal, which an envelope can predict as well, and yet blurs.
    """
    if not _is_open(task) or task.choice.is_blur:
        return task.each(False)
    entries = best.entries
    sizes = (entries.energy / entries.alone).log1p()
    faint, count = entries.is_faint.sum(-1), entries.number[..., 0]
    runs_down = (faint >= (_FAINT_SHARE * count).clamp(min=_FEWEST_FAINT)) | (count == 0)
    return _are_alike(sizes - sizes.mean(-1, keepdim=True)) & runs_down


def under_envelope(task: Task, best: Answer) -> Answer:
    """Only the variances are fitted to y, and each of them pays one.

    The prior takes the record to be alike throughout, and no score can show whether its gaps are.
    So the answer keeps the variance of the last one, and some of their difference.
    """
    answer = task.answer(
        EP, Envelope(task.options.prior.expecting(1)), is_dense=True, sees_peaks=True
    )
    cost = torch.full_like(answer.gaussian_optimism, task.choice.n / SHARING)
    (x, x_var, *_), last = answer.solution, best.solution
    doubt = last.x_var + _UNLIKE * abs2(last.x - x)
    doubt = doubt.masked_fill(last.status[..., None] == Status.DIVERGED.value, 0)
    solution = answer.solution._replace(x_var=x_var + shortfall(x_var, doubt))
    return answer._replace(solution=solution, gaussian_optimism=cost)


def may_be_smooth(task: Task, best: Answer) -> Tensor:
    """Whether (...) the columns are coherent, and neighbours are alike in value."""
    choice, model = task.choice, task.posed.model
    is_plain = not (
        model.background or model.channel.finds_offset_in_levels or model.evens_above is not None
    )
    if not (is_plain and _is_open(task) and choice.is_coherent and can_factorise(choice.A)):
        return task.each(False)
    return _are_alike(best.entries.mean)


def as_smooth(task: Task, best: Answer) -> Answer:
    """Spikes through a blur can be predicted this way too. So each degree of freedom pays for its
    value, as an entry that was found does."""
    prior = Stationary(task.options.prior.expecting(1), best.entries.mean)
    answer = task.answer(EP, prior, is_dense=True)
    z, left_out = answer.at.z, answer.left_out
    count = (left_out.z_var / left_out.var).sum(-1) + TINY
    snr = abs2(z - z.mean(-1, keepdim=True)).sum(-1) / count / left_out.estimates.noise_var
    return answer._replace(gaussian_optimism=count * half_dimension(z) * snr.log1p() / 2)


def _is_open(task: Task) -> bool:
    """Whether the order of the entries may mean something, and the user has not said what x is."""
    choice, prior = task.choice, task.options.prior
    if choice.n < _FEWEST or task.problem.pool or choice.is_random or choice.samples_unevenly:
        return False
    return (form := prior.expecting(1)) is not prior and form.scale_free and choice.suits_ep


def _are_alike(values: Tensor) -> Tensor:
    products = (values[..., _LAG:] * values[..., :-_LAG].conj()).real
    return products.sum(-1) > _ALIKE * abs2(values).sum(-1)
