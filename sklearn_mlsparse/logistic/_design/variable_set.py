"""A subset of the variables, with the columns that they multiply."""

import numpy as np

from .costs import gemm_cost
from .matrix import Design


class VariableSet:
    """Variables by label: ``output * (n_features + 1) + feature``, in increasing order.

    ``lines[which[a]]`` is the column of variable ``a``. The design may reuse that storage, so a set
    and its subsets hold only until the next set of the same design is made.
    """

    def __init__(self, design: Design, n_outputs: int, labels: np.ndarray) -> None:
        self.design, self.n_outputs, self.labels = design, n_outputs, labels
        if n_outputs == 1:
            self.outputs, self.features = np.zeros(len(labels), dtype=np.int64), labels
            self.lines, self.which, self.strided = design.columns(self.features)
        else:
            self.outputs, self.features = np.divmod(labels, design.n_features + 1)
            distinct, self._slots = np.unique(self.features, return_inverse=True)
            self._distinct_features = distinct
            self.lines, self._distinct_lines, self.strided = design.columns(distinct)
            self.which = self._distinct_lines[self._slots]

    def __len__(self) -> int:
        return len(self.labels)

    def entries(self) -> int:
        """How many entries the variables' columns store."""
        return self.lines.entries(self.which)

    def _copy(self) -> "VariableSet":
        twin = VariableSet.__new__(VariableSet)  # Quicker than ``copy.copy``.
        vars(twin).update(vars(self))
        return twin

    def subset(self, keep: np.ndarray) -> "VariableSet":
        """The set of the variables where ``keep`` is true."""
        part = self._copy()
        part.labels, part.which = self.labels[keep], self.which[keep]
        part.outputs, part.features = self.outputs[keep], self.features[keep]
        if self.n_outputs > 1:
            part._slots = self._slots[keep]
        return part

    def other_classes(self, features: np.ndarray, with_intercepts: bool) -> "VariableSet":
        """The variables that this set lacks, of some of its features. It must have many outputs."""
        width, others = self.design.n_features + 1, self._copy()
        wanted = np.append(features, np.full(int(with_intercepts), width - 1))
        labels = (np.arange(self.n_outputs, dtype=np.int64)[:, None] * width + wanted).ravel()
        others.labels = labels[~np.isin(labels, self.labels) | (labels % width == width - 1)]
        others.outputs, others.features = np.divmod(others.labels, width)
        others._slots = np.asarray(self._distinct_features.searchsorted(others.features))
        others.which = self._distinct_lines[others._slots]
        return others

    def by_feature(self) -> tuple["VariableSet", np.ndarray, np.ndarray]:
        """A set of one output with each of these features; the first variable of each feature;
        and each variable's place in that set."""
        if self.n_outputs == 1:
            return self, np.arange(len(self)), np.arange(len(self))
        _, firsts, places = np.unique(self.features, return_index=True, return_inverse=True)
        features = self._copy()
        features.n_outputs, features.outputs = 1, np.zeros(len(firsts), dtype=np.int64)
        features.labels = features.features = self.features[firsts]
        features.which = self.which[firsts]
        return features, firsts, places.astype(np.int64, copy=False)

    def dense_columns(self) -> np.ndarray:
        """A copy of the variables' columns, by variable and sample."""
        if self.design.sparse:
            return self.lines.combine(self.which, np.eye(len(self)), 1)
        columns, stored = np.ones((len(self), self.design.n_samples)), self.which >= 0
        columns[stored] = self.lines.values[self.which[stored]]
        return columns

    def spans(self) -> list[slice]:
        """Where the variables of each output lie."""
        if self.n_outputs == 1:
            return [slice(0, len(self))]
        bounds = np.searchsorted(self.outputs, np.arange(self.n_outputs + 1))
        return list(map(slice, bounds[:-1], bounds[1:]))

    def _suits_gemm(self) -> bool:
        """Whether the classes share their columns so much that all are best multiplied by all."""
        if self.n_outputs == 1 or self.design.sparse:
            return False
        return len(self) > len(self._distinct_lines) * gemm_cost(self.n_outputs)

    def _spread(self, values: np.ndarray) -> np.ndarray:
        """By output and feature, these variables' ``values``, and zero for the others."""
        spread = np.zeros((self.n_outputs, self.design.n_features + 1))
        spread.ravel()[self.labels] = values
        return spread

    def correlate(self, vectors: np.ndarray) -> np.ndarray:
        """Each variable's column times its output's row of ``vectors``."""
        if self.strided:
            return self.design.correlate(vectors).ravel()[self.labels]
        lines, n_threads, spans = self.lines, self.design.n_threads, enumerate(self.spans())
        if self._suits_gemm():
            return lines.dot(self._distinct_lines, vectors, n_threads)[self.outputs, self._slots]
        parts = [lines.dot(self.which[s], vectors[k : k + 1], n_threads)[0] for k, s in spans]
        return np.concatenate(parts)

    def weigh(self, vectors: np.ndarray) -> np.ndarray:
        """Three rows: ``correlate`` with the columns' squares, the same with their magnitudes,
        and their largest magnitudes."""
        n_threads, spans = self.design.n_threads, enumerate(self.spans())
        if self.strided and len(self):
            return np.hstack([self.design.weigh(vectors[k])[:, self.features[s]] for k, s in spans])
        return np.hstack([self.lines.weigh(self.which[s], vectors[k], n_threads) for k, s in spans])

    def largest(self) -> np.ndarray:
        """The largest magnitude in each variable's column. The design remembers them."""
        design, ones = self.design, np.ones((1, self.design.n_samples))
        known = design.shared("largest", lambda: np.full(design.n_features + 1, np.nan))
        missing = np.isnan(known[self.features])
        if missing.any() and self.strided:
            known[:] = design.weigh(ones[0])[2]
        elif missing.any():
            part = self.subset(missing).by_feature()[0]
            known[part.features] = part.weigh(ones)[2]
        return known[self.features]

    def leverage(self, diagonal: np.ndarray) -> np.ndarray:
        """By output and sample, the sum of ``x**2 / diagonal`` over the output's variables."""
        factors, n_threads = np.where(diagonal > 0, 1 / diagonal, 0), self.design.n_threads
        if self.strided:
            return np.array([self.design.squared_norms(row) for row in self._spread(factors)])
        return np.array(
            [self.lines.weigh_across(self.which[s], factors[s], n_threads)[0] for s in self.spans()]
        )

    def scores(self, coef: np.ndarray) -> np.ndarray:
        """The scores, by output and sample, of a model that has only these coefficients."""
        lines, n_threads = self.lines, self.design.n_threads
        if self.strided:
            return self.design.scores(self._spread(coef))
        if self._suits_gemm():
            spread = np.zeros((self.n_outputs, len(self._distinct_lines)))
            spread[self.outputs, self._slots] = coef
            return lines.combine(self._distinct_lines, spread, n_threads)
        parts = [lines.combine(self.which[s], coef[None, s], n_threads) for s in self.spans()]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)
