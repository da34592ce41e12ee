"""How near the truth we come from draws alone, beside consensus."""

import warnings

import numpy as np
from scipy import stats

import mcfusion
from mcfusion_core.results.distances import integrated_absolute_distance

SUPPLIED = 20_000
FUSED = 20_000


class TwoModes:
    def __init__(self, left, right, sd):
        self.centres, self.sd = np.array([left, right]), sd

    def rvs(self, size, random_state):
        return random_state.normal(random_state.choice(self.centres, size), self.sd)

    def logpdf(self, x):
        return np.logaddexp(*stats.norm.logpdf(x, self.centres[:, None], self.sd))


# The sites, the parameter's bounds, and a range that holds the product's mass.
CASES = {
    "skewed: 4 gammas": (
        [stats.gamma(shape, scale=1 / rate) for shape, rate in ((2, 1), (1.5, 2), (3, 1), (2, 3))],
        {"lower": 0},
        (0, 10),
    ),
    "skewed: 3 skew-normals": (
        [stats.skewnorm(8, 0, 2), stats.skewnorm(6, -0.5, 1), stats.skewnorm(-5, 1, 2)],
        {},
        (-5, 5),
    ),
    "skewed: 5 of Beta(1.8, 1.2)": ([stats.beta(1.8, 1.2)] * 5, {"lower": 0, "upper": 1}, (0, 1)),
    "two modes: 2 sites": ([TwoModes(-2, 2, 0.7), TwoModes(-1.6, 2.3, 0.8)], {}, (-8, 8)),
    "two modes: 4 sites": ([TwoModes(-2 + k / 5, 2 + k / 8, 0.8) for k in range(4)], {}, (-8, 8)),
}


def distances(case, seed=1):
    """Of our answer, of consensus and of a second exact sample, each from an exact sample."""
    sites, bounds, span = CASES[case]
    generator = np.random.default_rng(seed)
    grid = np.linspace(*span, 200_001)[1:-1]
    log_density = sum(site.logpdf(grid) for site in sites)
    mass = np.exp(log_density - log_density.max()).cumsum()
    truth, again = np.interp(generator.random((2, FUSED)), mass / mass[-1], grid)
    entries = [
        {"kind": "draws", "data": site.rvs(SUPPLIED, random_state=generator)} for site in sites
    ]
    job = {"sub_posteriors": entries, "parameters": {"x": bounds}, "draws": FUSED, "seed": seed}
    answers = [
        mcfusion.fuse(job | {"method": method}, local=True).draws["x"].to_numpy()
        for method in ("auto", "consensus")
    ]
    return [integrated_absolute_distance(answer, truth) for answer in (*answers, again)]


def table():
    warnings.filterwarnings("ignore", "Consensus is right only")
    for case in CASES:
        ours, consensus, noise = distances(case)
        figures = {"mcfusion": ours, "consensus": consensus, "ratio": ours / consensus}
        yield {"sub-posteriors": case, **figures, "noise alone": noise}
