"""Try methods in turn, until each signal has an answer that passes its audit."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._numerics.trees import leading, map_tensors
from torchamp._solution import Solution, Status
from torchamp._solver.audit import Findings, audit
from torchamp._solver.loop import Loop, gather
from torchamp._solver.selection import Method, Survey, choose
from torchamp._solver.units import in_units, prefers_units, without_units
from torchamp.channels import Channel
from torchamp.layers import EPLayer, GAMPLayer, Problem, State
from torchamp.layers._problem import Guess
from torchamp.layers._scale import Anchor
from torchamp.operators._simple import Scaled
from torchamp.priors import Prior
from torchamp.priors._tilted import Tilted

_FEW = 24
_EP = Method(EPLayer, True)
LOG = None


class Answer(NamedTuple):
    solution: Solution
    findings: Findings

    @property
    def trusted(self) -> Tensor:
        return self.solution.status == Status.CONVERGED.value

    @property
    def count(self) -> Tensor:
        return self.findings.found.sum(-1)


class Solver(NamedTuple):
    prior: Prior
    channel: Channel
    algorithm: str
    damping: float | None
    loop: Loop

    def solve(self, guess: Guess, problem: Problem) -> Solution:
        survey = self._survey(problem.A)
        if not self.loop.tol or guess.x.numel() == 0:
            return self._iterate(choose(survey, self.algorithm), guess, problem)
        return self._answer(guess, problem, survey, units=True).solution

    def _survey(self, A: Scaled) -> Survey:
        return Survey(A, not self.prior.needs_white_noise)

    def _answer(self, guess: Guess, problem: Problem, survey: Survey, units: bool) -> Answer:
        methods = choose(survey, self.algorithm)
        white = set(methods) <= {Method(GAMPLayer, False), Method(GAMPLayer, True)}
        thorough = _EP in methods or (not white and bool(survey.alike.any())) or problem.A.shape[-2] <= 64
        solution = self._iterate(methods, guess, problem)
        answer = Answer(*audit(solution, problem, survey, self.prior, self.channel, thorough))
        if LOG: LOG('first', list(methods), answer)
        if not survey.per_entry:
            return answer
        if len(problem.A.shape) == 2:
            return self._improve(answer, guess, problem, survey, next(iter(methods)), units)
        return answer

    def _improve(self, answer, guess, problem, survey, first: Method, units: bool) -> Answer:
        m, n = problem.A.shape
        may_switch = self.algorithm in ("auto", "ep")
        coloured = first.layer is not GAMPLayer
        alike = coloured and bool(survey.alike)

        def failed() -> Tensor:
            if self.loop.max_iterations < 50:
                return answer.solution.status == Status.DIVERGED.value
            return ~answer.trusted

        def retry(which: Tensor, run: Callable[[Guess, Problem], tuple[Answer, Tensor]]) -> Tensor:
            nonlocal answer
            if not which.any():
                return which
            new, preferred = run(*problem.select(which, guess))
            if LOG: LOG('retry', int(which.sum()), new, preferred)
            old = map_tensors(lambda t: t[which], answer)
            error = [a.solution.x_var.sum(-1) / abs2(a.solution.x).sum(-1) for a in (new, old)]
            better = torch.where(new.trusted, preferred | ~old.trusted, ~old.trusted & (new.solution.status < old.solution.status))

            def merge(whole: Tensor, was: Tensor, now: Tensor) -> Tensor:
                whole = whole.clone()
                whole[which] = torch.where(leading(better[..., None], was), now.to(was.dtype), was)
                return whole

            answer = map_tensors(merge, answer, old, new)
            settled = torch.zeros_like(which)
            settled[which] = new.trusted & preferred
            return settled

        def attempt(method: Method, fraction: float, guess: Guess, problem: Problem) -> Answer:
            prior = self.prior.expecting(fraction)
            if fraction == 1 and prior.scale_free and survey.uneven_columns:
                prior = Tilted(prior, survey.column_energy)
            layer = method.layer(prior, self.channel, damping=self.damping, per_entry=method.per_entry)
            state, posed = layer.init(guess, problem)
            if fraction == 1 and self.channel.noise_var is None:
                state = state._replace(channel=state.channel._replace(noise_var=state.channel.noise_var / 100))
            hopeless = _crowded(m) if method is _EP and fraction < 1 and m < n else None
            pieces = self.loop.run(layer, state, posed, ~survey.no, hopeless)
            solution = gather(pieces, guess.x.shape[:-1])
            thorough = method is _EP and fraction < 1
            return Answer(*audit(solution, problem, survey, prior, self.channel, thorough))

        def with_units(guess: Guess, problem: Problem) -> tuple[Answer, Tensor]:
            gains = survey.column_energy.sqrt()
            A, gains = in_units(problem.A, gains)
            zero = Guess(torch.zeros_like(guess.x), torch.zeros_like(guess.q))
            new = self._answer(zero, problem._replace(A=A), self._survey(A), units=False)
            free = Anchor.of(self.prior, self.channel) is Anchor.NOTHING
            solution = without_units(new.solution, new.findings.found, gains, free, self.channel)
            return Answer(solution, new.findings), prefers_units(solution.x, new.findings.found, gains, new.solution.x_var)

        def sparser(method: Method, guess: Guess, problem: Problem) -> tuple[Answer, Tensor]:
            new = attempt(method, _sparse(m, n), guess, problem)
            return new, (new.count > 0) & ~(new.findings.compressible & alike)

        def denser(guess: Guess, problem: Problem) -> tuple[Answer, Tensor]:
            new = attempt(_EP, 1, guess, problem)
            return new, new.trusted

        settled = torch.zeros_like(answer.trusted)
        spread = answer.findings.compressible & alike | (first is _EP or first == _EP) & (answer.count > m / 3)
        if units and self.prior.scale_free and survey.uneven_columns:
            gains = survey.column_energy.sqrt()
            odd = prefers_units(answer.solution.x, answer.findings.found, gains, None)
            settled = retry((failed() | odd | (answer.findings.explained < 0.5 + 0.4 * (gains.max() > 30 * gains.min()))) & ~(spread & (first == _EP)), with_units)
        starved = answer.findings.vague & (answer.count <= _FEW) & (2 * m < n)
        if first != _EP and not alike and self.prior.expecting(_sparse(m, n)) is not self.prior:
            settled = settled | retry(starved & ~settled, lambda *a: sparser(first, *a))
        if not may_switch:
            return answer
        if first != _EP:
            doubt = failed() | (alike & ((answer.count <= _FEW) | answer.findings.compressible))
            settled = settled | retry(doubt & ~settled, lambda *a: sparser(_EP, *a))
        if self.prior.expecting(1) is not self.prior:
            retry(~settled & (failed() | (answer.findings.compressible & alike)), denser)
        return answer

    def _iterate(self, methods: dict[Method, Tensor], guess: Guess, problem: Problem) -> Solution:
        pieces, (m, n) = [], problem.A.shape[-2:]
        for method, mask in methods.items():
            prior = self.prior.expecting(_sparse(m, n)) if method == _EP else self.prior
            layer = method.layer(prior, self.channel, damping=self.damping, per_entry=method.per_entry)
            hopeless = _crowded(m) if method == _EP and m < n and self.loop.tol and prior is not self.prior else None
            pieces += self.loop.run(layer, *layer.init(guess, problem), mask, hopeless)
        return gather(pieces, guess.x.shape[:-1])


def _sparse(m: int, n: int) -> float:
    return min(m / (2 * n * math.log(n + 1)), 0.5)


def _crowded(m: int) -> Callable[[State], Tensor]:
    return lambda state: (abs2(state.x) > 4 * state.x_var).sum(-1) > m / 2
