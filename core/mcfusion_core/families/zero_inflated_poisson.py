"""Poisson counts, with extra zeros."""

from mcfusion_core.families.poisson import Poisson
from mcfusion_core.glm.links import LOG
from mcfusion_core.glm.zero_inflation import ZeroInflated


class ZeroInflatedPoisson(ZeroInflated):
    counts = Poisson(LOG)
