"""model.csv: what a regression table says of a fit besides its estimates."""

import numpy as np

from ..aggregators.document import Sheet
from .estimation import Fitted

MEANING = "meaning of "  # and a target's name: an item that is no fact of the table


def model_sheet(fitted: Fitted) -> Sheet:
    """Return the facts of a fit, one item to a row, and then what each of its functionals is."""
    roles = fitted.sample.roles
    settings = fitted.method.settings()
    is_one_sided = any(target.side for target in fitted.targets.values())
    counts = [f"{len(np.unique(fitted.sample.data[name])):,}" for name in roles.clusters]
    facts = {
        "Outcome": roles.outcome,
        "Method": fitted.method.name,
        "Quantile": fitted.plan.quantile,
        "Sieve dimension": fitted.diagnostics.get("sieve_dim"),
        "Absorbed effects": roles.absorb,
        "Weights": roles.weights,
        "Standard errors": settings.get("variance"),
        "One-sided tests": f"{settings['side']} than the null" if is_one_sided else "",
        "Clusters": roles.clusters,
        "Number of clusters": tuple(counts),
        "Observations": f"{fitted.sample.n:,}",
    }
    for regressor, statistic in fitted.diagnostics.get("first_stage_f", {}).items():
        facts[f"First-stage F, {regressor}"] = f"{statistic:,.1f}"
    facts |= {MEANING + target: fitted.meaning(target) for target in fitted.targets}
    return ("item", "value"), [(item, _text(value)) for item, value in facts.items() if value]


def _text(value: object) -> str:
    return ", ".join(value) if isinstance(value, tuple) else str(value)
