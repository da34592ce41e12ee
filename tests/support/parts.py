"""Tables in parts, and the check that a job's owners hold just their rows."""

import numpy as np

from support.tables import log_likelihood, owners, regression, survey

ROWS = survey()


def write(path, rows=ROWS, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    rows.to_parquet(path, index=False, **options)
    return path


def assert_holds(data, rows=ROWS, formula="hit ~ x + g + k", **keys):
    """The owners hold just these rows, with the same parameters as a data frame gives."""
    held = owners(regression(formula, data, "bernoulli", **keys))
    (truth,) = owners(regression(formula, rows, "bernoulli"))
    assert held[0].description.parameters == truth.description.parameters
    assert sum(one.description.rows for one in held) == truth.description.rows
    points = np.random.default_rng(0).normal(size=(4, len(truth.description.parameters))) / 4
    np.testing.assert_allclose(log_likelihood(held, points), log_likelihood([truth], points))
    return held
