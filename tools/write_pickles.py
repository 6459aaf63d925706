"""Store a small fitted model of each estimator, for the test that old pickles keep opening.

    python tools/write_pickles.py

Run it once for each new pickle format, under the oldest supported NumPy, SciPy and scikit-learn.
It writes ``tests/pickles/format<N>/``, and never replaces a file.
"""

import pickle
from pathlib import Path

import numpy as np

import sklearn_mlsparse as mlsparse
from sklearn_mlsparse._estimators.state import FORMAT_VERSION

MODELS = [
    mlsparse.MultilevelGraphicalLasso(0.2, penalty_weights=([0, 0], [1, 2], [0, np.inf])),
    mlsparse.MultilevelGraphicalLassoCV(alphas=3, n_refinements=1, cv=2),
    mlsparse.MultilevelGraphicalLassoIC(alphas=4),
    mlsparse.MultilevelL1LogisticRegression(C=0.5),
    mlsparse.MultilevelL1LogisticRegressionCV(Cs=3, cv=2),
]


def main():
    folder = Path(__file__).parents[1] / "tests" / "pickles" / f"format{FORMAT_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 5)).cumsum(axis=1)
    y = np.array(["low", "middle", "high"])[np.digitize(X[:, 1] + rng.normal(size=40), [-1, 1])]
    for model in MODELS:
        path = folder / f"{type(model).__name__}.pickle"
        if path.exists():
            continue
        model.fit(X, y)
        methods = ("predict", "predict_proba", "mahalanobis")
        answers = {name: getattr(model, name)(X[:6]) for name in methods if hasattr(model, name)}
        stored = {"model": model, "X": X, "y": y, "score": model.score(X, y), "answers": answers}
        path.write_bytes(pickle.dumps(stored, protocol=4))


if __name__ == "__main__":
    main()
