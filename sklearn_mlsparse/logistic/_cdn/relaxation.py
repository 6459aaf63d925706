"""CDN: coordinate descent on the objective itself, by one-variable Newton steps."""

import numpy as np

from .._problem.iterate import Iterate, Restriction
from .sweep import sweep_cdn


class CoordinateRelaxation:
    """Permuted passes over a set of variables, a class at a time.

    Each of ``n_rounds`` visits every variable once, and then the support ``n_revisits`` times.
    """

    def __init__(
        self, iterate: Iterate, random: np.random.Generator, n_rounds: int = 1, n_revisits: int = 0
    ) -> None:
        self.iterate, self._random = iterate, random
        self._n_rounds, self._n_revisits = n_rounds, n_revisits

    def relax(self, problem: Restriction) -> float:
        """Make the passes, and return the decrease."""
        iterate, variable_set, loss = self.iterate, problem.variable_set, self.iterate.problem.loss
        coef, scores = problem.coef.copy(), iterate.point.scores.copy()
        for output, span in list(enumerate(variable_set.spans())) * self._n_rounds:
            size = span.stop - span.start
            if not size:
                continue
            signs, shifts = loss.against_the_rest(scores, output)
            contest = scores[output] - shifts
            sweep_cdn(
                columns=variable_set.lines,
                which=variable_set.which[span],
                order=np.arange(size, dtype=np.int64),
                penalty=problem.penalty.select(span),
                coef=coef[span],
                intercept=size - 1 if iterate.problem.free_intercept else -1,
                signs=signs,
                sample_weight=loss.sample_weight,
                scores=contest,
                seed=int(self._random.integers(2**63)),
                n_revisits=self._n_revisits,
            )
            scores[output] = contest + shifts
        before = iterate.objective()
        iterate.move(variable_set.labels, coef, loss.at(scores))
        return before - iterate.objective()
