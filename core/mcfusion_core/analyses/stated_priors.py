"""Whether the posterior lies far out in a prior that the job stated."""

from __future__ import annotations

from mcfusion_core.checks import Check
from mcfusion_core.fit import Additions, Fit
from mcfusion_core.text import listed, quoted

# In the prior's sds. It gives less than 0.3% of its mass to values beyond this.
_FAR_OUT = 3.0


def analyse(fit: Fit) -> Additions:
    medians = dict(zip(fit.problem.space.names, fit.centre.tolist(), strict=True))
    distances = {
        prior.parameter: abs(medians[prior.parameter] - prior.mean) / prior.sd
        for prior in fit.problem.priors
        if not prior.default
    }
    if not (far := [name for name, distance in distances.items() if distance > _FAR_OUT]):
        return {}
    worst = max(far, key=distances.__getitem__)
    others = [name for name in far if name != worst]
    likewise = f" The same goes for {listed(others)}." if others else ""
    suspicion = (
        f"The posterior of {quoted(worst)}, near {medians[worst]:.3g}, lies {distances[worst]:.1f} "
        "sds out in the prior that the job states, which therefore pulls it away from the data; "
        f"widen the `prior`, or centre and rescale the columns.{likewise}"
    )
    return {"warnings": [Check.PRIOR_CONFLICT.finding(suspicion)]}
