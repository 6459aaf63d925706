"""Metadata routing, as scikit-learn's own estimators do it."""

from typing import Any

from sklearn import get_config
from sklearn.utils import metadata_routing

_Requests: Any = getattr(metadata_routing, "AutoRequestMixin", object)  # New in 1.10.


class RequestsWeightsMixin(_Requests):
    """Under metadata routing, ask for ``sample_weight`` in each method that takes it."""


def routed(search: Any, method: str, params: dict[str, Any], **own: Any) -> Any:
    """The ``params``, and the search's ``own`` metadata, by consumer. None if routing is off."""
    if get_config()["enable_metadata_routing"]:
        return metadata_routing.process_routing(search, method, **own, **params)
    if params:
        raise ValueError(
            f"Passing {', '.join(params)} to {method} needs metadata routing: call "
            "sklearn.set_config(enable_metadata_routing=True)."
        )
    return None
