"""The passes over the data, and the sources of ``S`` that are built on them."""

import numpy as np
import pytest
import scipy.sparse as sp
from covariance_parts import problem_of
from covariance_reference import correlation, each_dtype, make_counts, rounding
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_mlsparse.covariance._linalg.products import (
    gather_columns,
    mirror_upper,
    multiply_rows,
    multiply_sparse,
)
from sklearn_mlsparse.covariance._problem import sources as _sources


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@each_dtype
@pytest.mark.parametrize("stored", [np.float32, np.float64])
@pytest.mark.parametrize("layout", [np.array, np.asfortranarray, lambda X: X[::-2, ::-1]])
def test_gather_columns(rng, dtype, stored, layout):
    X = layout(rng.normal(1e3, 1, (21, 90)).astype(stored))
    variables = rng.integers(90, size=70)
    mean, scale = rng.normal(1e3, 1, 70), rng.random(70)
    out = np.empty((70, len(X)), dtype)
    gather_columns(X, variables, mean, scale, out, 2)
    assert_array_equal(out, ((X[:, variables] - mean) * scale).T.astype(dtype))


@each_dtype
@pytest.mark.parametrize("add", [False, True])
@pytest.mark.parametrize("shape", [(1, 1, 1), (300, 7, 5), (13, 270, 70), (530, 530, 3)])
def test_multiply_rows(rng, dtype, add, shape):
    m, n, k = shape
    left, right = rng.standard_normal((m, k), dtype), rng.standard_normal((n, k), dtype)
    before = rng.standard_normal((m, n + 3), dtype)
    expected = before.copy()
    expected[:, :n] = left @ right.T + add * before[:, :n]
    for upper, part in ((False, np.array), (True, np.triu)):
        out = before.copy()
        multiply_rows(left, right, out, add, upper, 2)
        assert_allclose(part(out), part(expected), atol=rounding(dtype))


@each_dtype
@pytest.mark.parametrize(("size", "first"), [(1, 0), (45, 0), (45, 7), (150, 149)])
def test_mirror_upper(rng, dtype, size, first):
    matrix = rng.standard_normal((size, size + 3), dtype)
    expected = matrix.copy()
    corner = expected[first:, first:size]
    corner[:] = np.triu(corner) + np.triu(corner, 1).T
    mirror_upper(matrix, first, 2)
    assert_array_equal(matrix, expected)


def test_multiply_sparse(rng):
    left, right = (sp.csr_array(rng.poisson(0.1, shape) / 3) for shape in ((30, 20), (20, 45)))
    means, out = (rng.random(30), rng.random(45)), np.empty((30, 45))
    multiply_sparse(
        *_sources.sparse._kernel_arrays(left),
        *_sources.sparse._kernel_arrays(right),
        *means,
        out,
        2,
    )
    assert_allclose(out, left.toarray() @ right.toarray() - np.outer(*means))


@pytest.mark.parametrize("kind", ["dense", "sparse", "matrix"])
@pytest.mark.parametrize("chunk", [700, 1 << 20])
@pytest.mark.parametrize("spare_bytes", [0, 1e9])
def test_every_source_gives_the_correlations(rng, monkeypatch, kind, chunk, spare_bytes):
    monkeypatch.setattr(getattr(_sources, kind), "CHUNK_ENTRIES", chunk)
    X = make_counts(300, 40).toarray()
    X[:, 5] += 1e6
    source = problem_of(sp.csr_array(X) if kind == "sparse" else X, keep=kind == "matrix").source
    assert type(source).__name__ == f"{kind.title()}Source"
    variables, factor = rng.permutation(40)[:30], rng.random(30)
    source = source.subset(variables, factor, spare_bytes)
    expected = correlation(X)[np.ix_(variables, variables)] * np.outer(factor, factor)
    rows, columns = rng.permutation(30), rng.integers(30, size=17)
    for left, right in ((rows, rows), (rows, columns)):
        for dtype in (np.float32, np.float64):
            found = _sources.submatrix(source, left, right, dtype)
            assert_allclose(found, expected[np.ix_(left, right)], atol=rounding(dtype))
    assert_allclose(source.entries(rows[:17], columns), expected[rows[:17], columns], atol=1e-14)
    assert not source.entries(rows[:0], columns[:0]).size
