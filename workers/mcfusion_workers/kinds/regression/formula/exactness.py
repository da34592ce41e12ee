"""How sites can give exact draws of a model, as far as its formula shows."""

from __future__ import annotations

from typing import Literal

from mcfusion_core.glm.canonical import CanonicalFamily
from mcfusion_workers.kinds.regression.formula.model import RegressionModel


def exact_by(model: RegressionModel) -> Literal["sums", "coins"] | None:
    """None if it has no envelope, and so needs the values of their log likelihoods."""
    family, terms = model.family, model.group_terms
    slopes = [term for term in terms if term.terms != ((),)]
    one_factor = len({term.grouping for term in terms}) == 1
    if family.group_integral == "normal":
        correlated = any(term.correlated and len(term.terms) > 1 for term in slopes)
        return None if correlated or (slopes and one_factor) else "sums"
    if terms:
        bounded = isinstance(family, CanonicalFamily) and one_factor and not slopes
        return "coins" if bounded else None
    return "coins" if family.has_convex_loss else None
