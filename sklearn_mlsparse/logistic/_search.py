"""Logistic regression that chooses its penalty by cross-validation."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn import get_config
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import check_is_fitted

from .._estimators.parameters import check_flags, check_option
from .._estimators.selection import (
    RULES,
    choose_penalty,
    mean_scores,
    still_improving,
    warn_at_grid_end,
)
from .._estimators.state import all_or_nothing
from .._reporting.messages import warn
from .._reporting.progress import Progress, progress
from .._runtime.tasks import run_tasks, sending_once
from ._estimator import MultilevelL1LogisticRegression
from ._inputs.training_data import (
    TrainingData,
    check_training_data,
    effective_l1_ratio,
    history_of,
    warn_unless_converged,
)
from ._model import LogisticModel
from ._selection.folds import Fold, make_scorer, score_fold
from ._selection.grid import is_automatic, make_grid
from ._selection.path_solver import Solution, worst_of
from ._solve.driver import Solver

_MAX_EXTENSIONS = 3
_EXTENSION_SPAN = 10.0  # Each extension of an automatic grid multiplies C by about this.


class MultilevelL1LogisticRegressionCV(LogisticModel):
    """L1 or elastic-net logistic regression that chooses its penalty by cross-validation.

    It takes the parameters of :class:`~sklearn.linear_model.LogisticRegressionCV`, and lays its
    attributes out as that does with ``use_legacy_attributes=False``.

    Parameters
    ----------
    Cs : int or array-like, default=10
        The values of ``C``, or the length of a geometric grid. That grid starts at the empty
        model, as that of :func:`logistic_path` does, and grows while its last value is clearly
        the best. A warning says if the best of your own values is at an end.
    l1_ratios : array-like, default=(1.0,)
        The shares of L1 in the penalty to try. None means the default.
    cv : int, cross-validation generator or iterable, default=None
        The folds. None means 5, and an integer means stratified folds.
    scoring : str, callable or None, default="neg_log_loss"
        A scorer's name, or ``scorer(estimator, X, y)``. None means accuracy.
    rule : {"best", "one_standard_error"}, default="best"
        Take the best mean score, or the smallest ``C`` within a standard error of it.
    refit : bool, default=True
        Fit all the data at the chosen penalty. If False, average each fold's best model and
        penalty, as scikit-learn does; ``rule`` must then be ``"best"``.
    penalty_weights : array-like of shape (n_features,), default=None
        A multiplier of each feature's penalty: 0 frees the feature and ``inf`` excludes it.
    solver : {"auto", "newglmnet", "cdn", "saga", "liblinear"}, default="auto"
        As in :class:`MultilevelL1LogisticRegression`.
    acceleration : {"multilevel", "continuation", None}, default="multilevel"
        The schedule of the solver's iterations.
    fit_intercept : bool, default=True
        Whether the model has an intercept. It is not penalised.
    tol : float, default=1e-4
        Bounds each fit's optimality and the estimated relative error of its objective.
    max_iter : int, default=100
        The most cycles of each fit.
    class_weight : dict or "balanced", default=None
        A weight for each class in the fits, made once from all of ``y``. Scores do not use it.
    verbose : int, default=0
        Show a progress bar over the folds.
    random_state : int, RandomState instance or None, default=None
        Seeds the solver, not the folds. None gives the same result every time.
    n_jobs : int, default=None
        The joblib workers that share the folds and ``l1_ratios``, on any backend.
    intercept_scaling : float, default=1
        As in :class:`MultilevelL1LogisticRegression`.
    penalty : {"auto", "l1", "l2", "elasticnet"}, default="auto"
        For older calls. ``"l1"`` and ``"l2"`` overrule ``l1_ratios``.
    dual : bool, default=False
        Has no effect.
    warm_start : bool, default=False
        Has no effect: each fit along a path starts from the ones before it.
    use_legacy_attributes : bool, default=False
        Must be False.

    Attributes
    ----------
    C_ : float
        The chosen ``C``.
    l1_ratio_ : float
        The chosen share of L1.
    Cs_ : ndarray of shape (n_cs,)
        The values of ``C`` that were tried.
    l1_ratios_ : ndarray of shape (n_l1_ratios,)
        The shares of L1 that were tried.
    scores_ : ndarray of shape (n_folds, n_l1_ratios, n_cs)
        The test scores.
    n_iter_ : ndarray of shape (n_folds, n_l1_ratios, n_cs)
        The cycles of each fit.
    classes_ : ndarray of shape (n_classes,)
        The class labels.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        The coefficients.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The intercepts.
    optimality_ : float
        That of the refit, or else the largest among the averaged models.
    history_ : dict of ndarray
        That of the refit. Only with ``refit``.
    n_features_in_ : int
        The number of features seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, where ``X`` had string column names.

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

    def __init__(
        self,
        *,
        Cs: Any = 10,
        l1_ratios: Any = (1.0,),
        cv: Any = None,
        scoring: Any = "neg_log_loss",
        rule: str = "best",
        refit: bool = True,
        penalty_weights: Any = None,
        solver: str = "auto",
        acceleration: str | None = "multilevel",
        fit_intercept: bool = True,
        tol: float = 1e-4,
        max_iter: int = 100,
        class_weight: Any = None,
        verbose: int = 0,
        random_state: Any = None,
        n_jobs: int | None = None,
        intercept_scaling: float = 1,
        penalty: str = "auto",
        dual: bool = False,
        warm_start: bool = False,
        use_legacy_attributes: bool = False,
    ) -> None:
        self.Cs = Cs
        self.l1_ratios = l1_ratios
        self.cv = cv
        self.scoring = scoring
        self.rule = rule
        self.refit = refit
        self.penalty_weights = penalty_weights
        self.solver = solver
        self.acceleration = acceleration
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.class_weight = class_weight
        self.verbose = verbose
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.intercept_scaling = intercept_scaling
        self.penalty = penalty
        self.dual = dual
        self.warm_start = warm_start
        self.use_legacy_attributes = use_legacy_attributes

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Score each penalty on each fold, and fit the chosen one.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples.
        y : array-like of shape (n_samples,)
            Their classes.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights, for the fits and the scores.
        **params : dict
            Metadata for the splitter and the scorer, such as ``groups``. It needs
            ``sklearn.set_config(enable_metadata_routing=True)``.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._check_search_parameters()
        with all_or_nothing(self):
            data = check_training_data(self, X, y, sample_weight)
            self.l1_ratios_ = self._l1_ratios()
            with data.solving():
                grid = make_grid(self.Cs, data, data.design(), self.l1_ratios_.tolist())
                data.check_free_columns(grid.max())
            folds = self._folds(data, sample_weight, params)
            with sending_once():
                Cs, fits, scores = self._search(data.by_columns(), folds, np.sort(grid))
            if np.isnan(scores).all():
                raise ValueError(
                    f"Every score is NaN: scoring={self.scoring!r} is undefined on these folds. "
                    "Use fewer folds, or another scoring."
                )
            everything = [fit for path in fits for fit in path]
            if self.refit:
                everything.append(self._refit(data, Cs, scores))
            else:
                self._average(data, Cs, fits, scores)

            order = np.arange(len(Cs)) if is_automatic(self.Cs) else np.searchsorted(Cs, grid)
            ordered = [path[at] for path in fits for at in order]
            self.Cs_, self.scores_ = Cs[order], scores[:, :, order]
            self.n_iter_ = np.reshape([fit.n_iter for fit in ordered], self.scores_.shape)
            self._paths = sp.vstack([fit.coef for fit in ordered], format="csr")
            if not self.fit_intercept:
                self._paths = self._paths[:, :-1]

            self._warn_about_the_grid(Cs, scores)
            worst, n_failed = worst_of(everything)
            what = f"{n_failed} of the search's {len(everything)} fits"
            warn_unless_converged(worst.status, worst.optimality, data.options, what)
        return self

    def _check_search_parameters(self) -> None:
        check_option("rule", self.rule, RULES)
        check_option("penalty", self.penalty, ("auto", "l1", "l2", "elasticnet"))
        check_flags(refit=self.refit, warm_start=self.warm_start)
        if not (self.scoring is None or isinstance(self.scoring, str) or callable(self.scoring)):
            raise ValueError(f"scoring must be a name, a callable or None; got {self.scoring!r}.")
        if self.use_legacy_attributes is not False:
            raise ValueError(
                "use_legacy_attributes must be False: only scikit-learn's newer layout is offered, "
                "where C_ is a float and scores_ an array."
            )
        if not self.refit and self.rule != "best":
            raise ValueError(
                f"rule={self.rule!r} compares means over folds, so it needs refit=True."
            )

    def _l1_ratios(self) -> np.ndarray:
        ratios = (1.0,) if self.l1_ratios is None else self.l1_ratios
        if np.ndim(ratios) != 1 or not len(ratios):
            raise ValueError(f"l1_ratios must be a list of numbers from 0 to 1; got {ratios!r}.")
        effective = [effective_l1_ratio(self.penalty, ratio) for ratio in ratios]
        return np.array(effective[:1] if self.penalty in ("l1", "l2") else effective)

    def _route(self, method: str, sample_weight: Any, params: dict[str, Any]) -> tuple[dict, dict]:
        """The arguments of the splitter and of the scorer."""
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        if not get_config()["enable_metadata_routing"]:
            if params:
                raise ValueError(
                    f"Passing {', '.join(params)} to {method} needs metadata routing: call "
                    "sklearn.set_config(enable_metadata_routing=True)."
                )
            return {}, weights
        routed = process_routing(self, method, **weights, **params)
        split = routed.get("splitter", {}).get("split", {})
        return split, routed["scorer"]["score"] if callable(self.scoring) else weights

    def _folds(self, data: TrainingData, sample_weight: Any, params: dict[str, Any]) -> list[Fold]:
        y, rows = data.classes[data.encoded], np.arange(len(data.encoded))
        if sample_weight is not None:
            sample_weight = np.broadcast_to(np.asarray(sample_weight, dtype=float), len(y))
        split_params, score_params = self._route("fit", sample_weight, params)
        folds = []
        for train, test in check_cv(self.cv, y, classifier=True).split(data.X, y, **split_params):
            train, test = rows[train], rows[test]
            held_out = {
                name: np.asarray(value)[test] if np.shape(value)[:1] == y.shape else value
                for name, value in score_params.items()
            }
            folds.append(Fold(train, test, held_out))
        if not folds:
            raise ValueError("cv gave no folds. A generator of splits can be used only once.")
        totals = [
            np.bincount(data.encoded[f.train], data.sample_weight[f.train], len(data.classes))
            for f in folds
        ]
        lacking = data.classes[(np.array(totals) == 0).any(axis=0)]
        if len(lacking):
            warn(
                f"A training fold has no sample of class {', '.join(map(repr, lacking.tolist()))}, "
                "so its models never predict it. Merge or drop rare classes, or use fewer folds.",
            )
        return folds

    def _search(
        self, data: TrainingData, folds: list[Fold], Cs: np.ndarray
    ) -> tuple[np.ndarray, list[list[Solution]], np.ndarray]:
        """The grid after any extension, a path for each fold and ratio, and all their scores."""
        scorer = make_scorer(self.scoring, data.classes)
        jobs = [(fold, ratio) for fold in folds for ratio in self.l1_ratios_.tolist()]
        results: list[list[tuple[Solution, float]]] = [[] for _ in jobs]
        new = Cs
        for extension in range(_MAX_EXTENSIONS + 1):
            calls = [
                (
                    *job,
                    new,
                    path[-1][0].coef if path else None,
                    scorer,
                    MultilevelL1LogisticRegression,
                )
                for job, path in zip(jobs, results, strict=True)
            ]
            with progress(self.verbose, "Cross-validation", len(jobs), "fold") as bar:
                parts = run_tasks(score_fold, data, calls, self.n_jobs)
                for path, part in zip(results, parts, strict=True):
                    path += part
                    bar.advance()
            scores = np.reshape(
                [[s for _, s in path] for path in results], (len(folds), -1, len(Cs))
            )
            improving = still_improving(scores[:, _best_ratio(scores)])
            if not (improving and is_automatic(self.Cs)) or extension == _MAX_EXTENSIONS:
                break
            step = Cs[-1] / Cs[-2]
            new = Cs[-1] * step ** np.arange(
                1, 1 + np.ceil(np.log(_EXTENSION_SPAN) / np.log(step) - 0.01)
            )
            Cs = np.append(Cs, new)
        return Cs, [[fit for fit, _ in path] for path in results], scores

    def _refit(self, data: TrainingData, Cs: np.ndarray, scores: np.ndarray) -> Solution:
        """A cold fit, so that the model is the plain estimator's to the last bit."""
        ratio = _best_ratio(scores)
        self.l1_ratio_ = float(self.l1_ratios_[ratio])
        self.C_ = float(Cs[choose_penalty(scores[:, ratio], self.rule)])
        with data.solving():
            solver = Solver(data.problem(self.l1_ratio_), data.options)
            solver.solve(data.strength(self.C_), Progress())
        self._set_weights(data.classes, solver.iterate.coef)
        self.optimality_, self.history_ = solver.optimality, history_of(solver)
        return solver.solution()

    def _average(
        self, data: TrainingData, Cs: np.ndarray, fits: list[list[Solution]], scores: np.ndarray
    ) -> None:
        scored = np.flatnonzero(~np.isnan(scores).all(axis=(1, 2)))
        best = np.nanargmax(scores[scored].transpose(0, 2, 1).reshape(len(scored), -1), axis=1)
        places, ratios = np.divmod(best, scores.shape[1])
        paths = scored * scores.shape[1] + ratios
        chosen = [fits[path][at] for path, at in zip(paths, places, strict=True)]
        self.C_, self.l1_ratio_ = float(Cs[places].mean()), float(self.l1_ratios_[ratios].mean())
        total = sum((fit.coef for fit in chosen[1:]), chosen[0].coef)
        self._set_weights(data.classes, total.toarray() / len(chosen))
        self.optimality_ = max(fit.optimality for fit in chosen)
        self.__dict__.pop("history_", None)

    def _warn_about_the_grid(self, Cs: np.ndarray, scores: np.ndarray) -> None:
        scores = scores[:, _best_ratio(scores)]
        if is_automatic(self.Cs):
            if still_improving(scores):
                warn_at_grid_end("C", Cs[-1], "largest")
        elif Cs[0] < Cs[-1]:
            best = Cs[choose_penalty(scores, "best")]
            penalised = (
                slice(None)
                if self.penalty_weights is None
                else np.asarray(self.penalty_weights) > 0
            )
            if best == Cs[-1] < np.inf:
                warn_at_grid_end("C", best, "largest")
            elif best == Cs[0] and np.any(self.coef_[:, penalised]):
                warn_at_grid_end("C", best, "smallest")

    @property
    def coefs_paths_(self) -> np.ndarray:
        """Every fold's models, of shape (n_folds, n_l1_ratios, n_cs, n_outputs, n_columns).

        Two classes have one output. With ``fit_intercept`` the last column is the intercept. The
        models are stored sparse, and this dense array is made each time that it is read.
        """
        check_is_fitted(self)
        return self._paths.toarray().reshape(*self.scores_.shape, -1, self._paths.shape[1])

    def __dir__(self) -> list[str]:
        """Without ``coefs_paths_``: the notebook display would read it, and it may be large."""
        return [n for n in object.__dir__(self) if n != "coefs_paths_" and hasattr(self, n)]

    def score(self, X: Any, y: Any, sample_weight: Any = None, **score_params: Any) -> float:
        """Score the model by ``scoring``.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples.
        y : array-like of shape (n_samples,)
            Their classes.
        sample_weight : array-like of shape (n_samples,), default=None
            Their weights.
        **score_params : dict
            Metadata for the scorer, with metadata routing on.

        Returns
        -------
        score : float
            Higher is better. By default, minus the mean log loss.
        """
        check_is_fitted(self)
        _, params = self._route("score", sample_weight, score_params)
        return make_scorer(self.scoring, self.classes_)(self, X, y, **params)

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
            uses = (
                MethodMapping()
                .add(caller="fit", callee="score")
                .add(caller="score", callee="score")
            )
            router.add(scorer=self.scoring, method_mapping=uses)
        return router


def _best_ratio(scores: np.ndarray) -> int:
    return int(mean_scores(scores).max(axis=1).argmax())
