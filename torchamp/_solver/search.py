"""The search: a first try, the table of candidates, and then wider models, one step at a time.

This is forward selection. Signals for which a wider model wins move on to it as a group of their
own, and the others stay.
"""

import logging
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchamp._calibration.assess import Answer
from torchamp._calibration.warnings import Remarks
from torchamp._numerics.host import count_each
from torchamp._numerics.trees import choose_each, gather, put, select
from torchamp._posing.design import Model
from torchamp._posing.gaps import without_gaps
from torchamp._posing.given import Given
from torchamp._solution import Outcome
from torchamp._solver.candidates import (
    COMPRESSIBLE,
    TABLE,
    Candidate,
    has_failed,
    has_lost_sizes,
    may_lose_sizes,
)
from torchamp._solver.combine import combine
from torchamp._solver.correlated_noise import with_absorbed_noise
from torchamp._solver.simpler import needs_simpler_start, no_surer, with_simpler_start
from torchamp._solver.task import Options, Task, in_turns, tasks
from torchamp._solver.widening import ALONE, Widening, widenings

_LOG = logging.getLogger("torchamp")
_POOL_QUORUM = 0.25  # the share of a pool's signals that must call for a try, which all then get


def solve(options: Options, given: Given, tries: int | None) -> tuple[Outcome, Remarks]:
    """The best answer for each signal, and what the search has to say of it."""
    batch = given.y.shape[:-1]
    places = torch.arange(batch.numel(), device=given.y.device)
    if tries is not None:
        options = options._replace(tries=torch.full_like(places, min(tries, 2**62)))
    pieces, remarks = [], []
    for part in without_gaps(given._replace(places=places.view(batch)), options.channel):
        for task in tasks(options, part, Model(options.channel)):
            task, least = with_simpler_start(task) if needs_simpler_start(task) else (task, None)
            found, said = _search(task)
            pieces += found if least is None else [no_surer(task, least, *each) for each in found]
            remarks.append((task.places, said))
    return gather(pieces, batch), gather(remarks, batch)


def _search(task: Task) -> tuple[list[tuple[Tensor, Outcome]], Remarks]:
    """The best answers, in pieces that each come with their signals' places."""
    is_makeshift = task.each(task.choice.is_makeshift)
    if not task.options.stop.tol or task.places.numel() == 0:
        found, _, layer = task.run(warm=True)
        said = Remarks(is_makeshift, task.each(False), task.each(False))
        return [(task.places, task.posed.restore(found, layer.prior))], said
    best = task.answer(warm=True)
    is_hopeless = has_lost_sizes(task, best)
    if not task.can_split:
        return [(task.places, best.solution)], Remarks.of(best, is_makeshift, is_hopeless)
    is_open = ~is_hopeless
    if may_lose_sizes(task):  # the hopeless may be pixels of a picture
        best = _improved(task, best, is_hopeless, [COMPRESSIBLE])
    best = _improved(task, best, is_open)
    groups = list(_widened(task, best, (), is_open))
    said = Remarks.of(best, is_makeshift, is_hopeless | has_lost_sizes(task, best))
    if not task.problem.pool:
        return [_piece(*group) for group in groups], said
    # A signal that fails under the pooled estimates, or has faults of its own, is solved alone.
    ((pool, best, _),) = groups
    apart = _widened(pool.apart(), best, [ALONE], is_open.view_as(pool.places), is_pooled=True)
    found, pooled = gather([_piece(*group) for group in apart], pool.places.shape), best.solution
    channel = found.channel._replace(noise_var=pooled.channel.noise_var)
    return [(pool.places, found._replace(prior=pooled.prior, channel=channel))], said


def _improved(
    task: Task, best: Answer, among: Tensor, table: Sequence[Candidate] = TABLE
) -> Answer:
    """The best answer for each signal, once those `among` them have been down the table."""
    if task.choice.needs_one_try and not has_failed(task, best).any():
        return best
    while table and task.has_tries:
        # One transfer finds the first row that applies. Its answer may change what the rest say.
        wanted = [row.applies(task, best) & among for row in table]
        if (first := next((k for k, n in enumerate(count_each(wanted)) if n), None)) is None:
            break
        (name, _, run), *table = table[first:]
        for chosen in _portions(task, wanted[first]):
            part, old = task.select(chosen), select(best, chosen)
            _LOG.debug("Trying %s on %d of %d signals.", name, len(part.places), chosen.numel())
            if (new := run(part, old)) is old:
                _LOG.debug("With %s, there is no other answer.", name)
                continue
            old, new, wins = combine(part, old, part, new)
            _LOG.debug("With %s, %d of %d signals score better.", name, wins.sum(), len(wins))
            best = put(best, chosen, choose_each(wins, new, old))
    return best


def _widened(
    task: Task, best: Answer, first: Sequence[Widening], among: Tensor, is_pooled: bool = False
) -> Iterator[tuple[Task, Answer, Tensor | None]]:
    """Each model that has won for some of the signals `among` these, with its answers, and the
    signals that a later model has taken from it."""
    pending = [(task, best, first, among)]
    while pending:
        task, best, first, among = pending.pop()
        rows, gone = [*first, *widenings(task, best, is_pooled)] if task.has_tries else [], None
        for number, row in enumerate(rows, 1):
            if (wanted := row.applies(task, best)) is None:
                continue
            rivals = [each for each in rows[number:] if row.has_rivals and each.has_rivals]
            for chosen, part, old, other in _under(row, task, best, wanted & among):
                old, new, wins = _contest(row, part, old, other)
                best = put(best, chosen, old)
                if wins.any():
                    pending.append((other.select(wins), select(new, wins), rivals, wins[wins]))
                    won = chosen.masked_scatter(chosen, wins)
                    among, gone = among & ~won, won if gone is None else gone | won
            if gone is not None and gone.all():
                break
        else:
            yield task, best, gone


def _contest(row: Widening, task: Task, old: Answer, other: Task) -> tuple[Answer, Answer, Tensor]:
    """Solve the `other` task, and `combine` its best answer with the `old` one."""
    new = other.answer(warm=True)
    new = _improved(other, new, row.is_promising(other, new))
    old, new, wins = combine(
        task, old, other, new, row.penalty and row.penalty(task, old, other, new)
    )
    _LOG.debug("With %s, %d of %d signals score better.", row.name, wins.sum(), len(wins))
    return old, new, wins


def _under(
    row: Widening, task: Task, best: Answer, chosen: Tensor
) -> Iterator[tuple[Tensor, Task, Answer, Task]]:
    """The `chosen` signals (...) in groups: each group's mask, its task and its best answer, and
    its task under the row's model."""
    for some in _portions(task, chosen):
        part, old = task.select(some), select(best, some)
        model, origin = row.model(part, old), old.solution.origin
        model = model if origin is None else model._replace(source=(row.model, origin))
        keeps_start = not (
            any(v is not None for v in (*model.fits, model.evens_above)) or model.background
        )
        given = part.given if keeps_start else part.given._replace(earlier=None)
        for other in tasks(task.options, given, model, part):
            _LOG.debug("Trying %s on %d of %d signals.", row.name, len(other.places), some.numel())
            if len(other.places) == len(part.places):
                yield some, part, old, other
            else:
                group = torch.isin(task.places, other.places)
                yield group, task.select(group), select(best, group), other


def _portions(task: Task, chosen: Tensor) -> Iterator[Tensor]:
    """Those of the `chosen` signals that have a try left, in as few masks as memory allows."""
    chosen = task.with_tries(chosen)
    if not chosen.any():
        return
    if task.problem.pool:  # then one model is chosen for all
        yield from [torch.ones_like(chosen)] * bool(chosen.float().mean() > _POOL_QUORUM)
    elif len(task.problem.A.shape) > 2:
        yield from in_turns(task.given, chosen)
    else:
        yield chosen


def _piece(task: Task, best: Answer, gone: Tensor | None) -> tuple[Tensor, Outcome]:
    piece = task.places, with_absorbed_noise(task, best).solution
    return piece if gone is None else select(piece, ~gone)
