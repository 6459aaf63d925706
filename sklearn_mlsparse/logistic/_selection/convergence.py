"""The warning about fits that ended without a verified optimum."""

from collections.abc import Sequence

from sklearn.exceptions import ConvergenceWarning

from ..._reporting.messages import warn
from .._solve.options import Options
from .._solve.solution import Solution


def warn_unless_converged(
    fits: Sequence[Solution], options: Options, job: str | None = None
) -> None:
    """Say why the worst of the fits of a ``job``, or a lone fit, failed, and what would help."""
    failed = [fit for fit in fits if fit.status != "converged"]
    if not failed:
        return
    worst = max(failed, key=lambda fit: fit.optimality)
    status, optimality = worst.status, worst.optimality
    what = "the fit" if job is None else f"{len(failed)} of the {job}'s {len(fits)} fits"
    residual = f"(optimality {optimality:.2e}, tol={options.tol:g})"
    if status == "unbounded":
        message = (
            f"No optimum exists for {what}: unpenalised features separate the classes, so their "
            f"coefficients could grow for ever. The model is finite and classifies as that limit "
            f"does {residual}. Use a finite C and positive penalty_weights."
        )
    elif status == "stopped":
        message = f"A callback stopped {what} before it converged {residual}."
    elif status == "stalled":
        message = (
            f"Rounding errors stopped {what} from converging {residual}. Raise tol, "
            "or centre and scale the features and clip their outliers."
        )
    else:
        is_default = (options.method, options.acceleration) == ("newglmnet", "multilevel")
        faster = "" if is_default else ", or use the default solver and acceleration"
        if optimality <= options.tol:
            residual += ": the objective may still be further than tol from its minimum"
        message = (
            f"After max_iter={options.max_iter} iterations, {what} did not converge {residual}. "
            f"Raise max_iter or tol, or lower C{faster}."
        )
    warn(message, ConvergenceWarning)
