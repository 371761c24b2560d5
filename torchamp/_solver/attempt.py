"""One try at some signals: a method, a prior to suit it, and the audit of what comes out."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self, cast

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._numerics.trees import Tree, put
from torchamp._solution import Solution
from torchamp._solver.audit import FEW_ROWS, HANDFUL, MOST_COMPARED, Answer, audit
from torchamp._solver.loop import Loop, Piece, Result, gather
from torchamp._solver.residual import log_ratio
from torchamp._solver.scale_error import normalised
from torchamp._solver.selection import EP, Method
from torchamp._solver.survey import Survey
from torchamp.channels import Channel
from torchamp.layers import GAMPLayer, Layer, Problem, State
from torchamp.layers._problem import Guess, guessed
from torchamp.layers._scale import Anchor
from torchamp.layers._warm import Earlier
from torchamp.priors import Prior
from torchamp.priors._tilted import Tilted

Start = Callable[[Layer, State, Problem], State]


class Options(NamedTuple):
    """What `recover` was told."""

    prior: Prior
    channel: Channel
    algorithm: str
    damping: float | None
    loop: Loop


class Task(NamedTuple):
    """Signals to recover, the `methods` that their matrices suit, and any `earlier` solution."""

    options: Options
    guess: Guess
    problem: Problem
    survey: Survey
    methods: dict[Method, Tensor]
    earlier: Earlier | None = None

    def select(self, mask: Tensor, others: Tree) -> tuple[Self, Tree]:
        """The task, and `others`, for the signals in `mask`. They must share one matrix."""
        (guess, earlier, others), problem = self.problem.select(
            mask, (self.guess, self.earlier, others)
        )
        return self._replace(guess=guess, problem=problem, earlier=earlier), others

    @property
    def cold(self) -> Self:
        return self._replace(earlier=None)

    @property
    def may_retry(self) -> bool:
        """Whether the prior takes per-entry variances, as the remedies need."""
        return self.survey.per_entry

    @property
    def by_gamp(self) -> bool:
        return all(method.layer is GAMPLayer for method in self.methods)

    @property
    def alike(self) -> Tensor:
        """`Survey.alike`, which is not worth asking of a large matrix that GAMP was given."""
        return self.survey.no if self.by_gamp and not self.survey.is_small else self.survey.alike

    @property
    def tangled(self) -> Tensor:
        """Whether alike columns can stand in for one another, which message passing cannot see."""
        return self.alike & self.survey.degenerate if self.alike.any() else self.alike

    @property
    def delicate(self) -> Tensor:
        """Whether entries must be judged together: their columns are alike, or A is a 0/1 mask,
        which shows a quantiser the same few values again and again."""
        if self.options.channel.levels == math.inf or self.by_gamp:
            return self.alike
        return self.alike | self.survey.has_mean

    @property
    def sparse_prior(self) -> Prior:
        """The prior, expecting as many non-zeros as the measurements are sure to find."""
        m, n = self.survey.m, self.survey.n
        return self.options.prior.expecting(min(m / (2 * n * math.log(n + 1)), 0.5))

    @property
    def dense_prior(self) -> Prior | None:
        """The prior, expecting a compressible signal; None if it has no such form."""
        if (prior := self.options.prior.expecting(1)) is self.options.prior:
            return None
        tilt = prior.scale_free and self.survey.uneven_columns.any() and not self.survey.is_batched
        return Tilted(prior, self.survey.column_energy) if tilt else prior

    @property
    def expects_picture(self) -> bool:
        """Whether EP is tried first, and with the prior for compressible signals."""
        return (
            EP in self.methods
            and bool(self.survey.sampled_unevenly.all())
            and self.dense_prior is not None
        )

    def quietly(self, layer: Layer, state: State, problem: Problem) -> State:
        """A `Start` with little noise, since the usual share would swallow a picture's detail."""
        noise_var = state.channel.noise_var * (0.01 if layer.channel.noise_var is None else 1)
        return state._replace(channel=state.channel._replace(noise_var=noise_var))

    def first(self) -> Result:
        """The result of the methods that the matrices suit."""
        pieces: list[Piece] = []
        for method, wanted in self.methods.items():
            if self.expects_picture:
                pieces += self.run(method, cast(Prior, self.dense_prior), wanted, self.quietly)
            else:
                pieces += self.run(
                    method, self.sparse_prior if method == EP else self.options.prior, wanted
                )
        return gather(pieces, self.guess.x.shape[:-1])

    def first_answer(self) -> Answer:
        """The audit is thorough for tangled columns, and for few entries of a delicate matrix."""
        result = self.first()
        if EP in self.methods or self.survey.m <= FEW_ROWS:
            return self.audited(result, True, self.expects_picture)
        answer = self.audited(result, False)
        count = answer.found.sum(-1)
        if (near := count <= MOST_COMPARED).any():
            near = near & (self.tangled | ((count <= HANDFUL) & self.delicate))
        if not near.any() or self.survey.is_batched:
            return answer
        task, result = self.select(near, result)
        return put(answer, near, task.audited(result, True))

    def run(
        self, method: Method, prior: Prior, wanted: Tensor, start: Start | None = None
    ) -> Iterator[Piece]:
        _, channel, _, damping, loop = self.options
        layer = method.layer(prior, channel, damping=damping, per_entry=method.per_entry)
        state, problem = layer.init(self.guess, self.problem, self.earlier)
        state = state if start is None else start(layer, state, problem)
        m = self.survey.m

        def crowded(state: State) -> Tensor:
            """So many entries fit any measurements, so EP would become sure of a wrong few."""
            return (abs2(state.x) > 4 * state.x_var).sum(-1) > m / 2

        guarded = method == EP and m < self.survey.n and start is None and loop.tol
        return loop.run(layer, state, problem, wanted, crowded if guarded else None)

    def attempt(
        self, method: Method, prior: Prior, start: Start | None = None, dense: bool = False
    ) -> Answer:
        """Another try, from a cold start. `dense` says that the prior expects no zeros."""
        pieces = self.cold.run(method, prior, torch.ones_like(self.survey.no), start)
        return self.audited(gather(pieces, self.guess.x.shape[:-1]), method == EP, dense)

    def through(self, channel: Channel) -> Self:
        """The task with another model of the same measurements."""
        guess, problem = guessed(self.guess, self.problem, self.options.prior, channel)
        return self._replace(
            options=self.options._replace(channel=channel), guess=guess, problem=problem
        )

    def doubts(self, answer: Answer) -> list[tuple[Tensor, Channel]]:
        """The channel's wider models, each with about what it would gain."""
        return self.options.channel.doubts(self.problem.observed, *answer.left_out.as_real())

    def foresight(self, new: Answer, old: Answer) -> Tensor:
        """The log-likelihood (...) that `new` gains in predicting each measurement from the rest.

        Neither gets credit for precision beyond 50 dB, which x = 0 has wherever y is exactly zero.
        """
        ends, channel = (new.left_out, old.left_out), self.options.channel
        floor = 1e-5 * sum(abs2(at.z).mean(-1, keepdim=True).nan_to_num(0, 0) for at in ends)
        ours, theirs = (
            channel.log_likelihood(
                self.problem.observed, *at._replace(z_var=at.z_var + floor).as_real()
            )
            for at in ends
        )
        return (ours - theirs).sum(-1)

    def log_ratio(self, new: Answer, old: Answer) -> Tensor:
        """By how much (...) the log-likelihood of the measurements is higher under `new`."""
        return log_ratio(new.at, old.at, self.problem, self.options.channel)

    def widened(self, solution: Solution, doubt: Tensor) -> Solution:
        """The solution with more variance."""
        prior, channel, *_ = self.options
        solution = solution._replace(x_var=solution.x_var + doubt)
        return (
            normalised(solution, channel)
            if Anchor.of(prior, channel) is Anchor.NOTHING
            else solution
        )

    def audited(self, result: Result, thorough: bool, dense: bool = False) -> Answer:
        prior, channel, *_ = self.options
        thorough = thorough or self.survey.m <= FEW_ROWS
        return audit(result, self.problem, self.survey, prior, channel, thorough, dense)
