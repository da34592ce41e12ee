"""Negative binomial counts, with extra zeros."""

from mcfusion_core.families.negative_binomial import NegativeBinomial
from mcfusion_core.glm.links import LOG
from mcfusion_core.glm.zero_inflation import ZeroInflated


class ZeroInflatedNegativeBinomial(ZeroInflated):
    counts = NegativeBinomial(LOG)
