"""Reaction times that grow exponentially with lost sleep, from each subject's own baseline."""

import pymc as pm


def model(table):
    with pm.Model() as subject:
        typical = pm.Normal("typical", 250, 50)
        spread = pm.HalfNormal("spread", 50)
        rate = pm.Normal("rate", 0, 0.1)
        sigma = pm.HalfNormal("sigma", 50)
        baseline = pm.Normal("baseline", typical, spread)
        mean = baseline * pm.math.exp(rate * table["Days"].to_numpy())
        pm.Normal("reaction", mean, sigma, observed=table["Reaction"])
    return subject
