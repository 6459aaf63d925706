"""Requests for metadata that scikit-learn's own estimators make by themselves."""

from typing import Any

from sklearn.utils import metadata_routing

_Requests: Any = getattr(metadata_routing, "AutoRequestMixin", object)  # New in 1.10.


class RequestsWeightsMixin(_Requests):
    """Under metadata routing, ask for ``sample_weight`` in each method that takes it."""
