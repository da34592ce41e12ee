"""An event that does or does not happen."""

from mcfusion_core.families.binomial import Binomial
from mcfusion_core.glm.outcomes import Events


class Bernoulli(Binomial):
    outcome = Events
