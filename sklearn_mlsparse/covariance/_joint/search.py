"""The joint graphical lasso that chooses its penalty by cross-validation."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, replace
from typing import Any, Self

import numpy as np

from ..._estimators.parameters import check_number, check_option, with_parameters
from ..._estimators.selection import (
    RULES,
    check_grid,
    choose_penalty,
    has_turned,
    score_columns,
    still_improving,
    warn_at_grid_end,
)
from ..._estimators.state import fitting
from ..._reporting.messages import warn
from ..._reporting.progress import Progress, progress
from ..._runtime.tasks import run_tasks
from .._model import warn_unconverged
from .._problem.component import Solution
from .._problem.options import Options
from .._problem.training_data import TrainingData
from .._selection.folds import Fold, make_folds, rare_columns
from .._selection.grid import is_automatic
from .._selection.held_out import HeldOut
from .._selection.path_solver import check_max_edges
from .._selection.tally import Tally
from .estimator import JointModel
from .groups import naming
from .problem import JointProblem, tally_of
from .solver import needed_bytes

_MOST_GRIDS = 3  # While the score rises, an automatic grid goes on to this many times its length.
_Fold = tuple[JointProblem, list[HeldOut]]


def _make_folds(cv: Any, data: list[TrainingData], names: np.ndarray) -> list[_Fold]:
    if isinstance(cv, Iterable) and not hasattr(cv, "split"):
        raise ValueError(
            f"cv splits each group, so it must be a number or a splitter; got {cv!r:.50}."
        )
    splits: list[list[Fold]] = []
    for name, group in zip(names, data, strict=True):
        with naming(name):
            splits.append(make_folds(group, cv, None, {}, 0))
            if len(splits[-1]) != len(splits[0]):
                raise ValueError(f"cv gave {len(splits[-1])} folds, and {len(splits[0])} at first.")
    rare = np.any(list(map(rare_columns, data, splits)), axis=0)
    if 0 < rare.sum() <= len(rare) - 2:
        data = [group.without(rare) for group in data]
    folds = []
    for parts in zip(*splits, strict=True):
        problems = [group.problem(part.train) for group, part in zip(data, parts, strict=True)]
        tests = list(map(HeldOut, data, [part.test for part in parts], problems))
        folds.append((JointProblem(problems, [len(part.train) for part in parts], names), tests))
    return folds


def _score_fold(
    folds: list[_Fold], index: int, alpha: float, l1_ratio: float, options: Options, start: Any
) -> tuple[float, list[Solution]]:
    train, tests = folds[index]
    solutions = train.solve(alpha, l1_ratio, options, start)
    counts = [test.samples.X.shape[0] for test in tests]
    return np.average(list(map(HeldOut.score, tests, solutions)), weights=counts), solutions


class _Path:
    """The folds' ``scores`` at the falling ``alphas`` of one ``l1_ratio``."""

    def __init__(
        self, folds: list[_Fold], l1_ratio: float, options: Options, max_edges: float, bar: Progress
    ) -> None:
        self.folds, self.l1_ratio, self.options = folds, l1_ratio, options
        self.max_edges, self.bar, self.tally = max_edges, bar, Tally()
        self.alphas, self.scores = np.empty(0), np.empty((len(folds), 0))
        self.obstacle: str | None = None
        self._starts: list[Any] = [None] * len(folds)  # Each fold's last precisions.

    def add(self, alpha: float) -> bool:
        """Score ``alpha``. If it cannot, ``obstacle`` says why."""
        at, options, train = np.count_nonzero(self.alphas > alpha), self.options, self.folds[0][0]
        own = replace(options, n_jobs=1)
        tasks = [(k, alpha, self.l1_ratio, own, start) for k, start in enumerate(self._starts)]
        at_once = 1 + int(options.budget / 2 / needed_bytes(len(train.shares), train.size, float))
        try:
            outcomes = list(run_tasks(_score_fold, self.folds, tasks, options.n_jobs, at_once))
        except MemoryError as error:
            if not at:
                raise
            self.obstacle = f"alpha={alpha:.4g} could not be fitted. {error}"
            return False
        self._starts = [[each.precision for each in solutions] for _, solutions in outcomes]
        n_edges = max(len(A.values) for precisions in self._starts for A in precisions)
        if at and n_edges > self.max_edges:
            self.obstacle = (
                f"a model at alpha={alpha:.4g} has {n_edges} edges, and "
                f"max_edges={self.max_edges}. Raise max_edges to go further."
            )
            return False
        for _, solutions in outcomes:
            self.tally.merge(tally_of(solutions))
        self.alphas = np.insert(self.alphas, at, alpha)
        self.scores = np.insert(self.scores, at, [score for score, _ in outcomes], axis=1)
        self.bar.advance(len(tasks))
        return True

    def search(self, alphas: Any, whole: JointProblem) -> None:
        """Go down an automatic grid until the score has turned, and try the peak of a parabola."""
        if not is_automatic(count := alphas):
            all(map(self.add, np.unique(alphas)[::-1]))
            return
        top, bottom = whole.grid_ends(self.l1_ratio, self.max_edges, self.options)
        for step in range(_MOST_GRIDS * count if count > 1 else 1):
            if step >= count and choose_penalty(self.scores, "best") < step - 1:
                break
            added = self.add(top * (bottom / top) ** (step / max(count - 1, 1)))
            if not added or has_turned(self.scores, n_falls=1):
                break
        if 0 < (best := choose_penalty(self.scores, "best")) < len(self.alphas) - 1:
            above, at, below = self.scores[:, best - 1 : best + 2].mean(axis=0)
            shift = (below - above) / (2 * at - above - below) / 2
            self.add(self.alphas[best] * (self.alphas[1] / self.alphas[0]) ** shift)


@with_parameters
class JointGraphicalLassoCV(JointModel):
    """The joint graphical lasso, with the penalty that gives the best held-out likelihood.

    Each group is split into folds, and a fold's score is the mean over its test rows of all groups.

    Parameters
    ----------
    alphas : int or array-like, default=10
        The penalties, or the length of a geometric grid that starts at the empty model. The search
        leaves such a grid once the score has turned, and goes beyond it while the score still
        rises. It then tries one more penalty, between the neighbours of the best.
    l1_ratios : array-like, default=(0.0,)
        The values of ``l1_ratio`` to choose from.
    cv : int or cross-validation generator, default=None
        How each group is split. None means 5, and an integer means consecutive folds.
    rule : {"best", "one_standard_error"}, default="best"
        Take the best mean score, or at its ``l1_ratio`` the largest alpha within a standard error.
    max_edges : "auto", int or None, default="auto"
        As in :class:`MultilevelGraphicalLassoCV`, for each group.
    standardize, tol, max_iter, max_memory, assume_centered, verbose, n_jobs
        As in :class:`JointGraphicalLasso`.

    Attributes
    ----------
    alpha_ : float
        The chosen penalty.
    l1_ratio_ : float
        The chosen ratio.
    cv_results_ : dict of ndarray
        A row for each pair that was scored: ``l1_ratios``, ``alphas``, ``split0_test_score`` and so
        on, ``mean_test_score`` and ``std_test_score``.
    sparse_precisions_ : list of scipy.sparse.csr_array
        The fit of :class:`JointGraphicalLasso` at that pair. Its other attributes are here too.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from sklearn_mlsparse import JointGraphicalLassoCV
    >>> search = JointGraphicalLassoCV(standardize=True).fit(*load_wine(return_X_y=True))
    >>> round(search.alpha_, 2)
    0.04
    """

    _: KW_ONLY
    alphas: Any = 10
    l1_ratios: Any = (0.0,)
    cv: Any = None
    rule: str = "best"
    max_edges: int | str | None = "auto"

    def fit(self, X: Any, y: Any = None) -> Self:
        """Score the penalties on each fold, and fit all the samples at the chosen one.

        Parameters
        ----------
        X : list, dict or table
            As in :meth:`JointGraphicalLasso.fit`.
        y : array-like of shape (n_samples,), default=None
            The group of each row, if ``X`` is one table.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        l1_ratios = self._check_parameters()
        with fitting(self):
            data, joint, options = self._read(X, y)
            options = replace(options, verbose=max(options.verbose - 1, 0))
            folds = _make_folds(self.cv, data, self.groups_)
            max_edges = check_max_edges(self.max_edges, joint.size)
            with progress(self.verbose, "Cross-validation", unit="fit") as bar:
                paths = [_Path(folds, ratio, options, max_edges, bar) for ratio in l1_ratios]
                for path in paths:
                    path.search(self.alphas, joint)
            path = max(paths, key=lambda path: path.scores.mean(axis=0).max())
            self.alpha_ = float(path.alphas[choose_penalty(path.scores, self.rule)])
            self.l1_ratio_ = path.l1_ratio
            self.cv_results_ = {
                "l1_ratios": np.repeat(l1_ratios, [len(each.alphas) for each in paths]),
                "alphas": np.hstack([each.alphas for each in paths]),
                **score_columns(np.hstack([each.scores for each in paths])),
            }
            tally = self._fit_at(joint, self.alpha_, self.l1_ratio_, options, None)
            for each in paths:
                tally.merge(each.tally)
            self._warn_about_grid(path)
            warn_unconverged(tally, options, "search")
        return self

    def _check_parameters(self) -> list[float]:
        """Returns the ``l1_ratios``."""
        check_option("rule", self.rule, RULES)
        check_grid("alphas", self.alphas, zero=False)
        l1_ratios = np.ravel(np.asarray(self.l1_ratios, dtype=object)).tolist()
        for ratio in l1_ratios or [self.l1_ratios]:
            check_number("Each of l1_ratios", ratio, 0, 1)
        return [float(ratio) for ratio in l1_ratios]

    def _warn_about_grid(self, path: _Path) -> None:
        best, last = choose_penalty(path.scores, "best"), len(path.alphas) - 1
        own = not is_automatic(self.alphas)
        if path.obstacle and (best == last or own):
            warn(f"The search stopped at alpha={path.alphas[-1]:.4g}: {path.obstacle}")
        elif best == last > 0 and (own or still_improving(path.scores)):
            warn_at_grid_end("alpha", path.alphas[-1], "smallest")
        elif own and best == 0 < last and any(A.nnz > A.shape[0] for A in self.sparse_precisions_):
            warn_at_grid_end("alpha", path.alphas[0], "largest")
