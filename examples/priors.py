"""One analysis under several priors: how much does the BCG conclusion lean on them?"""

from pathlib import Path

import mcfusion

TRIALS = {
    "kind": "studies",
    "data": str(Path(__file__).parent / "data" / "bcg.csv"),
    "estimate": "log_rr",
    "se": "se",
    "effect": "random",
}
PRIORS = {
    "vague": "-(mu/4)^2/2",
    "sceptical": "-(mu/0.2)^2/2",
    "sceptical, with heavy tails": "-2*log(1 + (mu/0.2)^2/3)",
}

for name, log_density in PRIORS.items():
    prior = {"log_density": log_density, "included": "none"}
    result = mcfusion.fuse({"sub_posteriors": [TRIALS], "prior": prior, "seed": 1}, local=True)
    mu = result.draws["mu"]
    print(f"{name:30} mu = {mu.mean():.2f} ± {mu.std():.2f}, P(mu < 0) = {(mu < 0).mean():.3f}")
