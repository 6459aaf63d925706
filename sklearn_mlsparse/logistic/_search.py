"""Logistic regression that chooses its penalty by cross-validation."""

from dataclasses import KW_ONLY
from itertools import chain, pairwise
from typing import Any, Self

import numpy as np
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping
from sklearn.utils.validation import check_is_fitted

from .._estimators.numbers import check_sample_weight
from .._estimators.parameters import check_flags, check_number, check_option, with_parameters
from .._estimators.routing import routed
from .._estimators.selection import (
    RULES,
    check_grid,
    choose_penalty,
    still_improving,
    warn_at_grid_end,
)
from .._estimators.state import all_or_nothing
from ._design.matrix import Design
from ._estimator import MultilevelL1LogisticRegression
from ._inputs.columns import means_and_deviations
from ._inputs.formulation import solving
from ._inputs.parameters import check_l1_ratios, invert, uses_l1
from ._inputs.samples import check_labels, check_offset, check_score_weights, find_labels
from ._inputs.training_data import TrainingData, check_training_data
from ._model import LogisticModel
from ._selection.convergence import warn_unless_converged
from ._selection.cross_validation import (
    CrossValidation,
    average_the_best,
    best_shares,
    cross_validate,
)
from ._selection.fitting import fit_one, fit_up_to
from ._selection.folds import Fold, make_folds
from ._selection.grid import Grid, automatic_grid
from ._selection.models import stack, to_dense
from ._selection.relaxing import SHARES, refit
from ._selection.scoring import Scorer
from ._selection.shared_data import SharedData
from ._solve.solution import Solution

_make_model = MultilevelL1LogisticRegression._from_coef


@with_parameters
class MultilevelL1LogisticRegressionCV(LogisticModel):
    """L1 or elastic-net logistic regression that chooses its penalty by cross-validation.

    It takes the parameters of :class:`~sklearn.linear_model.LogisticRegressionCV`, and lays its
    attributes out as that does with ``use_legacy_attributes=False``.

    Parameters
    ----------
    Cs : int or array-like, default=10
        The values of ``C``, or the length of a geometric grid. That grid starts at the empty
        model, as that of :func:`logistic_path` does, ends early once the scores have
        turned, and grows while its last value is clearly the best. A warning says if the best of
        your own values is at an end.
    alphas : int or array-like, default=None
        The same for ``alpha = 1 / C``, as scikit-learn now spells it. Give one or the other.
    l1_ratios : array-like, default=(1.0,)
        The shares of L1 in the penalty to try. None means the default.
    cv : int, cross-validation generator or iterable, default=None
        The folds. None means five stratified ones, shuffled by ``random_state``. An integer means
        stratified folds in the rows' order, as in scikit-learn. Both skip rows without weight.
    scoring : str, callable or None, default="auto"
        A scorer's name, or ``scorer(estimator, X, y)``. None means accuracy. ``"auto"`` is minus
        the log loss, with the held-out rows weighted as a fit weights its own, ``class_weight``
        included. Any other gets ``sample_weight`` alone. A named scorer takes the last of two
        classes for the positive one, whatever they are called.
    rule : {"best", "one_standard_error"}, default="best"
        Take the best mean score, or the smallest ``C`` within a standard error of it.
    refit : bool, default=True
        Fit all the data at the chosen penalty. If False, average each fold's best model and
        penalty, as scikit-learn does; ``rule`` must then be ``"best"``.
    relax : bool, default=False
        Also choose a blend of each model with its unpenalised refit on its own features, as glmnet
        does. A refit that does not exist, because they separate the classes, is never chosen.
    max_features : int, default=None
        Choose among the models of all the data that use at most this many features.
    penalty_weights, feature_groups, standardize, bounds, fit_intercept, intercept_scaling
        As in :class:`MultilevelL1LogisticRegression`. Each fold has its own variances.
    solver, acceleration, tol, max_iter, dual
        As in :class:`MultilevelL1LogisticRegression`, for each fit.
    class_weight : dict or "balanced", default=None
        A weight for each class, made once from all of ``y``.
    verbose : int, default=0
        Show a progress bar over the folds.
    random_state : int, RandomState instance or None, default=None
        Seeds the solver and the default folds. None gives the same result every time.
    n_jobs : int, default=None
        The joblib workers that share the folds and ``l1_ratios``, on any backend. By default each
        core takes one at a time, on a thread. The scores do not depend on it.
    penalty : {"auto", "l1", "l2", "elasticnet"}, default="auto"
        For older calls. ``"l1"`` and ``"l2"`` overrule ``l1_ratios``.
    warm_start : bool, default=False
        Has no effect: each fit along a path starts from the ones before it.
    use_legacy_attributes : bool, default=False
        Must be False.

    Attributes
    ----------
    C_, alpha_ : float
        The chosen ``C``, and its inverse.
    l1_ratio_ : float
        The chosen share of L1.
    relax_ : float
        The unpenalised refit's share in ``coef_``: 0, 0.25, 0.5, 0.75 or 1.
    Cs_, alphas_ : ndarray of shape (n_cs,)
        The values of ``C`` that were tried, and their inverses.
    l1_ratios_ : ndarray of shape (n_l1_ratios,)
        The shares of L1 that were tried.
    scores_ : ndarray of shape (n_folds, n_l1_ratios, n_cs)
        The test scores, at ``relax_``. They are NaN for a model that may not be chosen.
    n_iter_ : ndarray of shape (n_folds, n_l1_ratios, n_cs)
        The cycles of each fit.
    classes_, coef_, intercept_, solver_, n_features_in_, feature_names_in_
        As in :class:`MultilevelL1LogisticRegression`.
    optimality_, error_bound_, history_
        Those of the penalised fit to all the data. Without ``refit`` they are the largest among
        the averaged models, ``inf``, since an average solves no problem, and absent.

    See Also
    --------
    MultilevelL1LogisticRegression : The model at one penalty.
    logistic_path : The models at a sequence of values of ``C``.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from sklearn.preprocessing import scale
    >>> from sklearn_mlsparse import MultilevelL1LogisticRegressionCV
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> model = MultilevelL1LogisticRegressionCV().fit(scale(X), y)
    >>> round(model.C_, 2)
    0.99
    """

    _: KW_ONLY
    Cs: Any = 10
    alphas: Any = None
    l1_ratios: Any = (1.0,)
    cv: Any = None
    scoring: Any = "auto"
    rule: str = "best"
    refit: bool = True
    relax: bool = False
    max_features: int | None = None
    use_legacy_attributes: bool = False

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, **params: Any
    ) -> Self:
        """Score each penalty on each fold, and fit the chosen one.

        Parameters
        ----------
        X, y, sample_weight, offset
            As in :meth:`MultilevelL1LogisticRegression.fit`. The weights count in the scores too.
        **params : dict
            Metadata for the splitter and the scorer, such as ``groups``. It needs
            ``sklearn.set_config(enable_metadata_routing=True)``.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._check_search_parameters()
        Cs, l1_ratios = self._check_Cs(), self._check_l1_ratios()
        is_automatic = isinstance(Cs, int)
        with all_or_nothing(self):
            data = check_training_data(
                self, X, y, sample_weight, offset, has_l1=uses_l1(l1_ratios, Cs)
            )
            with solving(data):
                shared = SharedData(data)
                grid, limits = self._grid(shared, Cs, l1_ratios)
            folds = self._folds(data, sample_weight, params)
            search = cross_validate(
                shared,
                folds,
                l1_ratios,
                grid,
                Scorer(self.scoring, data.classes, _make_model),
                may_extend=is_automatic and bool(np.isinf(limits).any()),
                relax=bool(self.relax),
                n_jobs=self.n_jobs,
                verbose=self.verbose,
            )
            del shared  # Its copies of columns, before the refit makes its own.
            search.scores.swapaxes(1, 2)[:, :, search.Cs > limits[:, None]] = np.nan
            if np.isnan(search.scores).all():
                raise ValueError(
                    f"Every score is NaN: scoring={self.scoring!r} is undefined on these folds. "
                    "Use fewer folds, or another scoring."
                )
            self.l1_ratios_ = np.array(l1_ratios)
            fits = [*chain(*search.paths)]
            if self.refit:
                fits.append(self._refit(data, search))
            else:
                self._average(data, search, folds)
            self._store_search(search, Cs)
            self._warn_at_an_end(data, search, is_automatic, limits)
            warn_unless_converged(fits, data.options, "search")
        return self

    def _check_search_parameters(self) -> None:
        check_option("rule", self.rule, RULES)
        check_option("penalty", vars(self)["penalty"], ("auto", "l1", "l2", "elasticnet"))
        check_flags(refit=self.refit, relax=self.relax)
        if self.max_features is not None:
            check_number("max_features", self.max_features, 1, integer=True)
        if not (self.scoring is None or isinstance(self.scoring, str) or callable(self.scoring)):
            raise ValueError(f"scoring must be a name, a callable or None; got {self.scoring!r}.")
        if self.use_legacy_attributes is not False:
            raise ValueError(
                "use_legacy_attributes must be False: only scikit-learn's newer layout is offered, "
                "where C_ is a float and scores_ an array."
            )
        if not self.refit and (self.rule != "best" or self.relax or self.max_features):
            raise ValueError(
                "rule='one_standard_error', relax and max_features each choose one model for all "
                "the data, so they need refit=True."
            )

    def _check_Cs(self) -> int | np.ndarray:
        Cs = check_grid("Cs", self.Cs, zero=False)
        if self.alphas is None:
            return Cs
        if not (isinstance(Cs, int) and Cs == 10):
            raise ValueError("Give alphas or Cs, which are 1 / alphas, not both.")
        alphas = check_grid("alphas", self.alphas)
        return alphas if isinstance(alphas, int) else invert(alphas)

    def _check_l1_ratios(self) -> list[float]:
        ratios = (1.0,) if self.l1_ratios is None else self.l1_ratios
        if np.ndim(ratios) != 1 or not len(ratios):
            raise ValueError(f"l1_ratios must be a list of numbers from 0 to 1; got {ratios!r}.")
        return check_l1_ratios(self, list(ratios))

    def _grid(
        self, shared: SharedData, Cs: int | np.ndarray, l1_ratios: list[float]
    ) -> tuple[Grid, np.ndarray]:
        """The values to score, and for each share of L1 the last that ``max_features`` allows."""
        lasso, limits = shared.formulate(1.0), np.full(len(l1_ratios), np.inf)
        if isinstance(Cs, int):
            grid = automatic_grid(lasso, Cs, l1_ratios, may_lengthen=True)
        else:
            grid = Grid(np.sort(Cs), np.inf)
        lasso.check_tiny_columns(grid.Cs[-1])
        if self.max_features is not None:
            for at, l1_ratio in enumerate(l1_ratios):
                reached = fit_up_to(shared.formulate(l1_ratio), grid.Cs, self.max_features)[0]
                limit = reached.max(initial=0)
                limits[at] = limit if limit < grid.Cs[-1] else np.inf
            values = grid.Cs[grid.Cs <= limits.max()]
            if not len(values):
                raise ValueError(
                    f"Every model has more than max_features={self.max_features} features, "
                    "unpenalised ones included. Raise it, or try a stronger L1 penalty."
                )
            if isinstance(Cs, int) and limits.max() < np.inf:
                values = np.union1d(np.geomspace(values[0], limits.max(), Cs), limits[limits > 0])
            grid = grid._replace(Cs=values)
        return (grid if self.refit else grid._replace(settled=np.inf)), limits

    def _route(self, method: str, sample_weight: Any, params: dict[str, Any]) -> tuple[dict, dict]:
        """The arguments of the splitter and of the scorer."""
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        if (routes := routed(self, method, params, **weights)) is None:
            return {}, weights
        split = routes.get("splitter", {}).get("split", {})
        return split, routes["scorer"]["score"] if callable(self.scoring) else weights

    def _folds(self, data: TrainingData, sample_weight: Any, params: dict[str, Any]) -> list[Fold]:
        weights = check_sample_weight(sample_weight, len(data.encoded))
        given = None if sample_weight is None else weights
        split_params, score_params = self._route("fit", given, params)
        if self.scoring == "auto":
            score_params = {"sample_weight": data.sample_weight}
        folds = make_folds(data, self.cv, weights, split_params, score_params)
        if not (self.relax or self.max_features):
            return folds
        # These options judge a model by its features. At the same C, a fold selects those of all
        # the data only if it has their total weight.
        shares = [np.average(fold.train, weights=data.sample_weight) or 1 for fold in folds]
        return [f._replace(train=f.train / share) for f, share in zip(folds, shares, strict=True)]

    def _store_search(self, search: CrossValidation, given: int | np.ndarray) -> None:
        """Set the attributes that have an entry for each fit, in the order of the ``given`` Cs."""
        Cs, alphas = search.Cs, invert(search.Cs)
        if not isinstance(given, int):
            tried = given <= search.Cs[-1]
            alphas = invert(given) if self.alphas is None else np.array(self.alphas, dtype=float)
            Cs, alphas = given[tried], alphas[tried]
        order, scores = search.Cs.searchsorted(Cs), search.scores[:, :, SHARES.index(self.relax_)]
        models = [path[at] for path in search.paths for at in order]
        self.Cs_, self.alphas_, self.scores_ = Cs, alphas, scores[:, :, order]
        self.alpha_ = float([*alphas[Cs == self.C_], invert(self.C_)][0])
        self.n_iter_ = np.array([m.n_iter for m in models], np.int32).reshape(self.scores_.shape)
        self._paths = stack(models) if self.fit_intercept else stack(models)[:, :-1]

    def _refit(self, data: TrainingData, search: CrossValidation) -> Solution:
        """Fit from the empty model, so that the result is the plain estimator's to the last bit.

        If that has too many features, or no refit to blend with, strike it out and choose again.
        """
        while not np.isnan(search.scores).all():
            ratio, share = best_shares(search.scores)
            at = choose_penalty(search.scores[:, ratio, share], self.rule)
            self.l1_ratio_, self.C_ = float(self.l1_ratios_[ratio]), float(search.Cs[at])
            self.relax_, (model, report) = SHARES[share], fit_one(data, self.C_, self.l1_ratio_)
            if len(model.features) > (self.max_features or np.inf):
                search.scores[:, ratio, :, at] = np.nan
            elif (unshrunk := refit(data, model) if share else model) is None:
                search.scores[:, ratio, 1:, at] = np.nan
            else:
                coef = (1 - self.relax_) * to_dense(model) + self.relax_ * to_dense(unshrunk)
                self._store(data, data.clip(coef), **report)
                return model
        raise ValueError(f"Every model has more than max_features={self.max_features} features.")

    def _average(self, data: TrainingData, search: CrossValidation, folds: list[Fold]) -> None:
        with solving(data):
            means, deviations = means_and_deviations(Design(data.X, 1), data.sample_weight)
        coef, ratios, places, self.optimality_ = average_the_best(data, search, folds, means)
        Cs, used = search.Cs[places], np.flatnonzero(coef[:, :-1].any(axis=0))
        self.C_ = float(Cs.mean() if self.alphas is None else invert(invert(Cs).mean()))
        self.l1_ratio_, self.relax_ = float(self.l1_ratios_[ratios].mean()), 0.0
        self._store(
            data, data.clip(coef), error_bound_=np.inf, _deviations=(used, deviations[used])
        )
        self.__dict__.pop("history_", None)

    def _warn_at_an_end(
        self, data: TrainingData, search: CrossValidation, is_automatic: bool, limits: np.ndarray
    ) -> None:
        """Warn if a value beyond the grid might score better than the best one in it."""
        ratio, share = best_shares(search.scores)
        Cs, scores = search.Cs, search.scores[:, ratio, share]
        best = Cs[choose_penalty(scores, "best")]
        penalised = slice(None) if data.penalty_weights is None else data.penalty_weights > 0
        is_first = not is_automatic and best == Cs[0] < Cs[-1] and self.coef_[:, penalised].any()
        is_last = still_improving(scores) if is_automatic else Cs[0] < best == Cs[-1] < np.inf
        if is_first or (is_last and np.isinf(limits[ratio])):
            name, value = ("C", best) if self.alphas is None else ("alpha", 1 / best)
            warn_at_grid_end(name, value, "largest" if is_last == (name == "C") else "smallest")

    def _feature_counts(self) -> np.ndarray:
        """How many features each model behind ``scores_`` uses."""
        paths = self._paths[:, : self.n_features_in_]
        ends = pairwise(paths.indptr[:: len(self.intercept_)])
        return np.reshape([len(np.unique(paths.indices[a:b])) for a, b in ends], self.scores_.shape)

    @property
    def coefs_paths_(self) -> np.ndarray:
        """Every fold's models, of shape (n_folds, n_l1_ratios, n_cs, n_outputs, n_columns).

        Two classes have one output. With ``fit_intercept`` the last column is the intercept. The
        models are stored sparse, and this dense array is made each time that it is read.
        """
        check_is_fitted(self)
        return self._paths.toarray().reshape(*self.scores_.shape, -1, self._paths.shape[1])

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, **score_params: Any
    ) -> float:
        """Score the model by ``scoring``.

        Parameters
        ----------
        X, y, sample_weight, offset
            As in :meth:`fit`.
        **score_params : dict
            Metadata for the scorer, with metadata routing on.

        Returns
        -------
        score : float
            Higher is better. By default, minus the mean log loss, without ``class_weight``.
        """
        check_is_fitted(self)
        _, params = self._route("score", check_score_weights(sample_weight), score_params)
        if callable(self.scoring):
            check_labels(y, warn=False)
            offset = check_offset(offset, len(y), len(self.classes_))
            return self.scoring(self if offset is None else self._implying(offset), X, y, **params)
        scores = self.decision_function(X, offset=offset)
        encoded = find_labels(y, self.classes_, len(scores))
        scorer = Scorer(self.scoring, self.classes_, _make_model, every_class=False)
        return float(scorer.of_scores(scores.reshape(len(scores), 1, -1), encoded, **params)[0])

    def get_metadata_routing(self) -> MetadataRouter:
        """Return where metadata goes: to the splitter, and to a ``scoring`` that is callable.

        Returns
        -------
        routing : MetadataRouter
            The routes. A ``scoring`` given by name always gets ``sample_weight``.
        """
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        router.add(
            splitter=self.cv, method_mapping=MethodMapping().add(caller="fit", callee="split")
        )
        if callable(self.scoring):
            uses = MethodMapping().add(caller="fit", callee="score")
            router.add(scorer=self.scoring, method_mapping=uses.add(caller="score", callee="score"))
        return router
