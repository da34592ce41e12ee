"""An event that does or does not happen."""

from mcfusion_core.families.binomial import Binomial


class Bernoulli(Binomial):
    takes_trials = False
