"""``JointGraphicalLasso``, and what it shares with its search."""

from copy import copy, deepcopy
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ..._estimators.labels import fitted_labels, keep_labels
from ..._estimators.parameters import check_flags, check_number, with_parameters
from ..._estimators.state import fitting
from .._estimator import MultilevelGraphicalLasso
from .._model import SharedParameters, require_dense, warn_unconverged
from .._problem.options import Options, check_options
from .._problem.problem import Problem, refuse_constant
from .._problem.training_data import TrainingData
from .._selection.tally import Tally
from .groups import naming, read_groups
from .problem import JointProblem, tally_of


class JointModel(SharedParameters):
    """The base of the joint estimators. It holds a plain fitted model for each group."""

    def _plain(self) -> MultilevelGraphicalLasso:
        shared = SharedParameters().get_params()
        return MultilevelGraphicalLasso(**{name: getattr(self, name) for name in shared})

    def _read(self, X: Any, y: Any) -> tuple[list[TrainingData], JointProblem, Options]:
        self.groups_: np.ndarray
        plain, data, problems = self._plain(), [], []
        options = check_options(plain)
        for name, rows in read_groups(self, X, y, reset=True).items():
            with naming(name):
                if rows.shape[0] < 2:
                    raise ValueError("X has 1 sample, and a covariance needs at least 2.")
                data.append(TrainingData(plain, rows, options))
                data[-1].names = fitted_labels(self)
                problems.append(data[-1].problem())
                refuse_constant(problems[-1].variances == 0, data[-1].names)
        counts = [each.X.shape[0] for each in data]
        return data, JointProblem(problems, counts, self.groups_), options

    def _fit_at(
        self, joint: JointProblem, alpha: float, l1_ratio: float, options: Options, start: Any
    ) -> Tally:
        solutions, alphas = joint.solve(alpha, l1_ratio, options, start), joint.thresholds(l1_ratio)
        self._models = [self._plain() for _ in solutions]
        for k, model in enumerate(self._models):
            model._store(joint.problems[k], solutions[k])
            model.alpha, model.n_features_in_ = float(alpha * alphas[k]), joint.size
        self.sparse_precisions_ = [model.sparse_precision_ for model in self._models]
        self.locations_ = np.array([model.location_ for model in self._models])
        self.optimality_ = max(model.optimality_ for model in self._models)
        self.error_bound_ = float(joint.shares @ [model.error_bound_ for model in self._models])
        self.n_iter_, self.solver_ = solutions[0].n_iter, solutions[0].solver
        return tally_of(solutions)

    def _dense(self, name: str) -> np.ndarray:
        check_is_fitted(self, "sparse_precisions_")
        size, n_groups = self.n_features_in_, len(self.groups_)
        require_dense(name, (size, size, n_groups), 1 + 1.1 / n_groups, "s_")
        stack = np.empty((n_groups, size, size))
        for out, model in zip(stack, self._models, strict=True):
            out[:] = getattr(copy(model), f"{name}_")  # The copy is the one to cache it.
        return np.moveaxis(stack, 0, -1)

    @property
    def precisions_(self) -> np.ndarray:
        """The precisions as a dense array of shape (n_features, n_features, n_groups)."""
        return self._dense("precision")

    @property
    def covariances_(self) -> np.ndarray:
        """The inverses of the precisions, shaped as ``precisions_``."""
        return self._dense("covariance")

    def _model_of(self, group: Any) -> MultilevelGraphicalLasso:
        check_is_fitted(self, "sparse_precisions_")
        known = self.groups_.tolist()
        if group not in known:
            raise ValueError(f"Group {group!r} is unknown: fit saw {str(known)[1:-1]:.200}.")
        return self._models[known.index(group)]

    def model(self, group: Any) -> MultilevelGraphicalLasso:
        """Return one group's part of the fit, as a plain fitted model.

        Parameters
        ----------
        group : object
            One of ``groups_``.

        Returns
        -------
        model : MultilevelGraphicalLasso
            A copy, to score, impute or draw with. Its ``optimality_`` and ``error_bound_`` are this
            group's part of the joint ones. Its ``alpha`` would give a graph about as sparse if the
            group were fitted alone.
        """
        model = deepcopy(self._model_of(group))
        keep_labels(model, fitted_labels(self))
        return model

    def score(self, X: Any, y: Any = None) -> float:
        """Compute the mean Gaussian log-likelihood of samples, each under its group's model.

        Parameters
        ----------
        X : list, dict or table
            As in ``fit``. A list has a table for each of ``groups_``; the others may have fewer.
        y : array-like of shape (n_samples,), default=None
            The group of each row, if ``X`` is one table.

        Returns
        -------
        score : float
            The log-likelihood for each sample.
        """
        check_is_fitted(self, "sparse_precisions_")
        groups = read_groups(self, X, y, reset=False)
        scores = [self._model_of(name).score(rows) for name, rows in groups.items()]
        return float(np.average(scores, weights=[rows.shape[0] for rows in groups.values()]))

    def edges(self) -> dict[str, np.ndarray]:
        """List the edges of each group in turn, strongest first.

        Returns
        -------
        edges : dict of ndarray
            The column ``group``, and those of :meth:`MultilevelGraphicalLasso.edges`.
        """
        check_is_fitted(self, "sparse_precisions_")
        tables = [self.model(group).edges() for group in self.groups_.tolist()]
        columns = {name: np.concatenate([each[name] for each in tables]) for name in tables[0]}
        return {"group": self.groups_.repeat([len(each["source"]) for each in tables]), **columns}


@with_parameters
class JointGraphicalLasso(JointModel):
    """Sparse precisions for several groups of samples, whose graphs have edges in common.

    With ``n_k`` of the ``n`` samples in group ``k``, it minimises::

        sum_k (n_k / n) * (tr(S_k A_k) - logdet A_k)
        + alpha * sum_{i != j} (l1_ratio * |A_.ij|_1 + (1 - l1_ratio) * |A_.ij|_2)

    where ``A_.ij`` holds a pair's entry in each group. See :ref:`joint`.

    Parameters
    ----------
    alpha : float, default=0.1
        The penalty, above 0. A larger one gives sparser graphs.
    l1_ratio : float, default=0.0
        At 0 all groups have the same edges, each with strengths of its own. At 1 they are fitted
        apart. Between, a group may lack an edge that others have.
    standardize : bool, default=False
        If True, ``alpha`` is on the scale of each group's correlations. Results stay in the data's
        units.
    tol, max_iter, max_memory, assume_centered, warm_start, verbose, n_jobs
        As in :class:`MultilevelGraphicalLasso`.

    Attributes
    ----------
    groups_ : ndarray of shape (n_groups,)
        The sorted values of ``y``, the keys of a dict, or the positions in a list.
    sparse_precisions_ : list of scipy.sparse.csr_array
        The result, for each of ``groups_``.
    locations_ : ndarray of shape (n_groups, n_features)
        The means.
    optimality_ : float
        ``|subgradient|_1 / |A|_1`` on the unit-variance scale, in the group where it is largest.
    error_bound_ : float
        A proven bound, by a duality gap, on how far the objective is above its minimum.
    n_iter_ : int
        The most sweeps that any component took.
    solver_ : str
        Always ``"dense"``: the column relaxation.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if ``X`` had any.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from sklearn_mlsparse import JointGraphicalLasso
    >>> X, y = load_wine(return_X_y=True)
    >>> model = JointGraphicalLasso(alpha=0.2, standardize=True).fit(X, y)
    >>> [len(model.model(group).edges()["source"]) for group in model.groups_]
    [12, 12, 12]
    """

    alpha: float = 0.1
    _: KW_ONLY
    l1_ratio: float = 0.0
    warm_start: bool = False

    def fit(self, X: Any, y: Any = None) -> Self:
        """Estimate the precisions.

        Parameters
        ----------
        X : list, dict or table
            A table of shape (n_samples_k, n_features) for each group, in a list or in a dict by
            name, or one table for all. A table is an array, a data frame or a sparse matrix. Data
            frames are aligned with the first by their columns' labels.
        y : array-like of shape (n_samples,), default=None
            The group of each row, if ``X`` is one table. Without it, that is one group.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        check_number("alpha", self.alpha, 0, above=True)
        check_number("l1_ratio", self.l1_ratio, 0, 1)
        check_flags(warm_start=self.warm_start)
        with fitting(self):
            _, joint, options = self._read(X, y)
            last, start = getattr(self, "sparse_precisions_", []), None
            if self.warm_start and [A.shape[0] for A in last] == [joint.size] * len(self.groups_):
                start = list(map(Problem.start_from, joint.problems, last))
            tally = self._fit_at(joint, float(self.alpha), float(self.l1_ratio), options, start)
            warn_unconverged(tally, options, "joint graphical lasso")
        return self
