"""Store a small fitted model of each estimator, for the test that old pickles keep opening.

    python tools/write_pickles.py

Run it once for each new pickle format, under the oldest supported NumPy, SciPy and scikit-learn.
It writes ``tests/pickles/format<N>/`` and ``tests/pickles/with_offset/format<N>/``, and never
replaces a file.
"""

import pickle
from pathlib import Path

import numpy as np
from sklearn.base import is_classifier

import sklearn_mlsparse as mlsparse
from sklearn_mlsparse._estimators.state import FORMAT_VERSION

MODELS = [
    mlsparse.MultilevelGraphicalLasso(0.2, penalty_weights=([0, 0], [1, 2], [0, np.inf])),
    mlsparse.MultilevelGraphicalLassoCV(alphas=3, n_refinements=1, cv=2, missing="em"),
    mlsparse.MultilevelGraphicalLassoIC(alphas=4),
    mlsparse.MultilevelGraphicalLassoStARS(threshold=0.3, n_subsamples=4),
    mlsparse.JointGraphicalLasso(0.1, l1_ratio=0.5, standardize=True),
    mlsparse.JointGraphicalLassoCV(alphas=6, cv=2, standardize=True),
    mlsparse.FactorGraphicalLasso(n_factors=1),
    mlsparse.RankTransformer(),
    mlsparse.MultilevelL1LogisticRegression(C=0.5, standardize=True, bounds=(-0.5, np.inf)),
    mlsparse.MultilevelL1LogisticRegressionCV(Cs=3, cv=2, standardize=True, bounds=(0, np.inf)),
    mlsparse.StabilitySelector(max_features=2, n_subsamples=5),
]


def store(folder, **stored):
    path = Path(__file__).parents[1] / "tests" / "pickles" / folder / f"format{FORMAT_VERSION}"
    path.mkdir(parents=True, exist_ok=True)
    path /= f"{type(stored['model']).__name__}.pickle"
    if not path.exists():
        path.write_bytes(pickle.dumps(stored, protocol=4))


def main():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 5)).cumsum(axis=1)
    y = np.array(["low", "middle", "high"])[np.digitize(X[:, 1] + rng.normal(size=40), [-1, 1])]
    offset = rng.standard_normal((40, 3))
    for model in MODELS:
        model.fit(X, y)
        methods = ("predict", "predict_proba", "mahalanobis", "transform")
        answers = {name: getattr(model, name)(X[:6]) for name in methods if hasattr(model, name)}
        score = {"score": model.score(X, y)} if hasattr(model, "score") else {}
        store("", model=model, X=X, y=y, answers=answers, **score)
        if is_classifier(model):
            probabilities = model.fit(X, y, offset=offset).predict_proba(X, offset=offset)
            store("with_offset", model=model, X=X, offset=offset, probabilities=probabilities)


if __name__ == "__main__":
    main()
