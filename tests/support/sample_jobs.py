"""Jobs for the service's tests."""


def normals(mean=2.0, **settings):
    """N(0, 1) · N(mean, 1), which is N(mean / 2, variance ½)."""
    entries = [
        {"kind": "distribution", "family": "norm", "args": {"loc": loc, "scale": 1}}
        for loc in (0, mean)
    ]
    return {"sub_posteriors": entries, "draws": 500} | settings


def quartic(**settings):
    """The paper's first example, run as printed."""
    entry = {"kind": "density", "log_density": "-x^4/8", "copies": 4}
    printed = {"method": "bm", "T": 1, "precondition": False, "seed": 1}
    return {"sub_posteriors": [entry]} | printed | settings


def endless(**settings):
    """It runs until it is stopped, as far as a test can tell."""
    return quartic(**{"draws": 50_000_000, "max_seconds": 100_000} | settings)


def studies(data, **settings):
    entry = {"kind": "studies", "data": data, "estimate": "y", "se": "s"}
    return {"sub_posteriors": [entry], "draws": 2000, "seed": 1} | settings


# Their common effect is N(2, variance ½).
TWO_STUDIES = b"y,s\n1,1\n3,1\n"
