"""standardize, bounds and offset: agreement with R's glmnet, and what they cost along a path.

Both tools solve tightly. The figures are the largest over five penalties: the difference in a
predicted probability, and the share by which our objective is above glmnet's.
"""

import numpy as np
import r_glmnet
import scipy.sparse as sp
from logistic_data import command_line, load
from measuring import timed
from scipy.special import log_softmax
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.preprocessing import StandardScaler

from sklearn_mlsparse import logistic_path

OPTIONS = ["standardize", "bounds", "offset"]


def settings(X, y, chosen):
    """Our parameters and glmnet's arguments. "others" adds weights of both kinds, and L2."""
    rng, (n, p), n_classes = np.random.default_rng(0), X.shape, len(np.unique(y))
    ours, arrays = {"standardize": "standardize" in chosen}, {}
    arguments = [f"standardize = {str(ours['standardize']).upper()}"]
    if "bounds" in chosen:
        reach = 0.5 / StandardScaler(with_mean=False).fit(X).scale_
        lower = np.where(np.arange(p) % 3, -reach, 0)
        ours["bounds"], arrays["lower.limits"], arrays["upper.limits"] = (
            (lower, reach),
            lower,
            reach,
        )
    if "offset" in chosen:
        ours["offset"] = arrays["offset"] = rng.normal(0, 1, (n, n_classes) if n_classes > 2 else n)
    if "others" in chosen:
        factors = rng.uniform(0.5, 2, p)
        ours["sample_weight"] = arrays["weights"] = rng.uniform(0.5, 3, n)
        ours["penalty_weights"], arrays["penalty.factor"] = factors / factors.mean(), factors
        ours["l1_ratio"] = 0.7
        arguments.append("alpha = 0.7")
    return ours, ", ".join(arguments + [f"{name} = {name}" for name in arrays]), arrays


def evaluate(X, y, C, coef, intercept, params):
    """The probabilities and the objective."""
    weights, share = params.get("sample_weight", np.ones(len(y))), params.get("l1_ratio", 1)
    coef = coef.toarray()
    scores = X @ coef.T + intercept + np.reshape(params.get("offset", 0 * y), (len(y), -1))
    logs = log_softmax(np.hstack([0 * scores, scores]) if len(coef) == 1 else scores, axis=1)
    if params["standardize"]:
        coef = coef * np.sqrt(StandardScaler(with_mean=False).fit(X, sample_weight=weights).var_)
    penalty = params.get("penalty_weights", 1) * (share * abs(coef) + (1 - share) * coef**2 / 2)
    return np.exp(logs), penalty.sum() - C * weights @ logs[np.arange(len(y)), y]


def agreement(name, X, y, span):
    for chosen in [[option] for option in OPTIONS] + [OPTIONS, [*OPTIONS, "others"]]:
        params, arguments, arrays = settings(X, y, chosen)
        Cs = logistic_path(X, y, Cs=1, **params).Cs * np.geomspace(1.5, span, 5)
        ours = logistic_path(X, y, Cs=Cs, tol=1e-9, **params)
        lambdas = 1 / (Cs * np.sum(params.get("sample_weight", len(y))))
        arguments += ", thresh = 1e-12, maxit = 1e7"
        _, *theirs = r_glmnet.path(X, y, lambdas, arguments, **arrays)
        gaps, excesses = [], []
        for C, *both in zip(Cs, ours.coefs, ours.intercepts, *theirs, strict=True):
            first, second = (evaluate(X, y, C, *model, params) for model in (both[:2], both[2:]))
            gaps.append(abs(first[0] - second[0]).max())
            excesses.append(first[1] / second[1] - 1)
        text = f"probabilities {max(gaps):.0e}, objective {max(excesses):+.0e}"
        print(f"{name:9}{', '.join(chosen):37}{text}, {ours.coefs[-1].nnz} non-zeros", flush=True)


def cost(name, X, y, span):
    """100 penalties with all three options, and with none on a scaled copy."""
    scaled = StandardScaler(with_mean=not sp.issparse(X)).fit_transform(X)
    seconds = []
    for data, params in ((X, settings(X, y, OPTIONS)[0]), (scaled, {})):
        Cs = logistic_path(data, y, Cs=1, **params).Cs * np.geomspace(1, span, 100)
        seconds.append(timed(lambda: logistic_path(data, y, Cs=Cs, **params), 1)[0])  # noqa: B023
    print(f"{name:9}all three {seconds[0]:.3f} s, none {seconds[1]:.3f} s", flush=True)


def main():
    parser = command_line(__doc__)
    parser.add_argument("--parts", nargs="+", choices=["agreement", "cost"])
    options = parser.parse_args()
    text, wide = ("news20", "leukemia") if options.data else ("text", "wide")
    cases = {
        "cancer": (*load_breast_cancer(return_X_y=True), 100),
        "wine": (*load_wine(return_X_y=True), 100),
        text: (*load(text, options.data), 10),
        wide: (*load(wide, options.data), 100),
    }
    for part in options.parts or ["agreement", "cost"]:
        for name, (X, y, span) in cases.items():
            if part == "cost" or name != wide:
                measure = cost if part == "cost" else agreement
                measure(name, X, np.unique(y, return_inverse=True)[1], span)


if __name__ == "__main__":
    main()
