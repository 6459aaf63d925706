"""The data and the objective of the logistic benchmarks."""

import argparse
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import normalize, scale

from sklearn_mlsparse.datasets import make_sparse_classification

# Each case's C. The multi-class cases all use C=1.
REAL = {"news20_bigram": 64, "news20": 4, "mnist_products": 0.25, "mnist": 0.1, "leukemia": 10}
GENERATED = {"text": 4, "tall": 0.1, "wide": 10}
DATA_HELP = (
    "real data in place of generated: mnist.npz and leukemia.npz with arrays X and y, and "
    "news20.npz and news20_bigram.npz with word counts as CSR arrays (data, indices, indptr, "
    "shape), two-class labels y and the 20 groups as group"
)


def make_dense(n_samples, n_features, n_classes=2):
    """Features that share ten factors, and labels drawn from a model of twenty of them."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n_samples, 10)) @ rng.normal(0, 0.3, (10, n_features))
    X += rng.standard_normal(X.shape)
    scores = X[:, :20] @ rng.normal(0, 0.5, (20, n_classes))
    return X, (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)


def make_text(n_samples, n_features, n_classes=2, length=130):
    return make_sparse_classification(
        n_samples, n_features, n_informative=500, n_classes=n_classes, length=length, random_state=0
    )


def load(name, folder=None, multiclass=False):
    """``X, y``: a generated case, or a real one from the ``.npz`` files in ``folder``."""
    if name == "text":
        return make_text(20_000, 100_000, 10 if multiclass else 2)
    if name in GENERATED:
        shape = (30_000, 400) if name == "tall" else (150, 12_000)
        return make_dense(*shape, 5 if multiclass else 2)

    stored = np.load(Path(folder, name.removesuffix("_products").removesuffix("_counts") + ".npz"))
    if name.startswith("news20"):
        parts = stored["data"].astype(float), stored["indices"], stored["indptr"]
        counts, y = sp.csr_matrix(parts, stored["shape"]), stored["group" if multiclass else "y"]
        if name == "news20_counts":
            return counts, y
        if name == "news20":
            return TfidfTransformer(sublinear_tf=True).fit_transform(counts), y
        return normalize(counts.sign()), y
    if name == "leukemia":
        return scale(np.ascontiguousarray(stored["X"], dtype=float)), stored["y"] == "T"
    digits = stored["y"]
    if name == "mnist":
        return stored["X"] / 255, digits if multiclass else digits % 2
    # Fours against nines, on random products of two pixels, in the manner of the gisette data.
    chosen = np.flatnonzero((digits == 4) | (digits == 9))[:6000]
    pixels = stored["X"][chosen] / 255
    pixels = pixels[:, pixels.mean(axis=0) > 0.05]
    first, second = np.random.default_rng(0).integers(pixels.shape[1], size=(2, 5000))
    return np.ascontiguousarray(2 * pixels[:, first] * pixels[:, second] - 1), digits[chosen] == 4


def objective(model, X, y, C):
    """``C`` times the log loss, plus the 1-norm of the coefficients."""
    scores = X @ np.atleast_2d(model.coef_).T + model.intercept_
    if scores.shape[1] == 1:
        scores = np.hstack([0 * scores, scores])
    own = scores[np.arange(len(y)), np.unique(y, return_inverse=True)[1]]
    return C * (logsumexp(scores, axis=1) - own).sum() + np.abs(model.coef_).sum()


def command_line(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", metavar="FOLDER", help=DATA_HELP)
    return parser
