"""Models in NumPyro and in PyMC, against closed forms and against the other kinds of entry."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mcfusion
from mcfusion_core.errors import InvalidInput
from mcfusion_core.smc.search.start import first_mode
from mcfusion_core.smc.target import Target
from support.harness import SIGMAS, assert_moments, fuse, problem_of
from support.paths import ROOT

SITES, ROWS = 11, 4
SCALES = np.linspace(1e-4, 4, 1_000)


@pytest.fixture(params=["numpyro", "pymc"])
def library(request, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent)
    return request.param


@pytest.fixture
def rows():
    generator, count = np.random.default_rng(0), SITES * ROWS
    site, x = np.repeat(np.arange(SITES), ROWS), generator.normal(size=count)
    y = 0.5 + 0.6 * x + generator.normal(0, 0.6, SITES)[site] + generator.normal(0, 0.7, count)
    counts = {"kind": generator.integers(3, size=count), "hit": generator.integers(2, size=count)}
    return pd.DataFrame({"site": [f"s{k}" for k in site], "x": x, "y": y} | counts)


@pytest.fixture
def files(rows, tmp_path):
    for site, table in rows.groupby("site"):
        table.to_csv(tmp_path / f"{site}.csv", index=False)
    return str(tmp_path / "*.csv")


@pytest.fixture
def entry(library, files):
    def make(model, **keys):
        return {"kind": library, "model": f"{library}_models:{model}", "data": files} | keys

    return make


def normal_mixture(y, design, prior_sds, noise_sds, log_prior):
    """Of y = design · b + noise, where b and the noise are normal given one of the `SCALES`.

    Returns the log evidence, and the means and sds of b and of that scale.
    """
    log_weights, firsts, seconds = [], [], []
    for scale in SCALES:
        cross = design * prior_sds(scale) ** 2
        covariance = cross @ design.T + noise_sds(scale) ** 2 * np.eye(len(y))
        gain = np.linalg.solve(covariance, np.column_stack([y, cross]))
        fit = y @ gain[:, 0] + np.linalg.slogdet(2 * np.pi * covariance)[1]
        log_weights.append(log_prior(scale) - fit / 2)
        firsts.append([*cross.T @ gain[:, 0], scale])
        seconds.append([*prior_sds(scale) ** 2 - (cross * gain[:, 1:]).sum(0), 0])
    widths = np.gradient(SCALES) * np.r_[0.5, np.ones(len(SCALES) - 1)]
    weights = special.softmax(log_weights + np.log(widths))
    means = weights @ firsts
    sds = np.sqrt(weights @ (seconds + (firsts - means) ** 2))
    return special.logsumexp(log_weights, b=widths), means, sds


def line_truth(rows, priors=1, jacobians=1):
    def log_prior(sigma):
        return priors * stats.halfnorm.logpdf(sigma, scale=0.3) + (jacobians - 1) * np.log(sigma)

    design, sds = np.column_stack([np.ones(len(rows)), rows.x]), np.full(2, 0.2 / priors**0.5)
    return normal_mixture(rows.y.values, design, lambda _: sds, lambda sigma: sigma, log_prior)


def assert_posterior(run, names, means, sds):
    for name, mean, sd in zip(names, means, sds, strict=True):
        assert_moments(run.draws[name], mean, sd, run.summary.parameters[name].ess)


def assert_evidence(run, log_evidence):
    evidence = run.summary.evidence
    assert evidence.se < 0.05 and abs(evidence.log - log_evidence) < SIGMAS * evidence.se


def test_one_model_in_every_kind_has_one_posterior_and_evidence(entry, rows, files):
    names, on_sigma = ["Intercept", "x", "sigma"], "-(sigma/0.3)^2/2"
    family = {"kind": "regression", "family": "gaussian", "formula": "y ~ x", "prior": {"sd": 0.2}}
    typed = {"kind": "likelihood", "log_likelihood": "normal_lpdf(y, a + b * x, sigma)"}
    written = fuse(entry("line"))
    as_family = fuse(family | {"data": files}, prior={"log_density": on_sigma, "included": "none"})
    as_typed = fuse(
        typed | {"data": files},
        parameters={"a": {}, "b": {}, "sigma": {"lower": 0}},
        prior={"log_density": f"{on_sigma} - (a/0.2)^2/2 - (b/0.2)^2/2", "included": "none"},
    )
    log_evidence, *moments = line_truth(rows)
    for run, called in (written, names), (as_family, names), (as_typed, ["a", "b", "sigma"]):
        assert_posterior(run, called, *moments)
        assert_evidence(run, log_evidence)
    assert (len(written.summary.sub_posteriors), written.summary.warnings) == (SITES, [])
    for twice in {"priors": 2}, {"jacobians": 2}:
        wrong_evidence, *wrong_moments = line_truth(rows, **twice)
        with pytest.raises(AssertionError):
            assert_posterior(written, names, *wrong_moments)
        with pytest.raises(AssertionError):
            assert_evidence(written, wrong_evidence)


def test_a_simplex_is_reported_and_its_jacobian_counts_once(entry, rows):
    run = fuse(entry("shares"), derived={"gap": "w[0] - w[1]"})
    assert set(run.draws) == {"p", "w[0]", "w[1]", "w[2]", "odds", "gap"}
    prior, hits = np.array([2, 3, 4]), rows.hit.sum()
    counts, p = prior + np.bincount(rows.kind), stats.beta(2 + hits, 5 + len(rows) - hits)
    w = stats.dirichlet(counts)
    names = ["w[0]", "w[1]", "w[2]", "p"]
    assert_posterior(run, names, [*w.mean(), p.mean()], [*np.sqrt(w.var()), p.std()])
    assert run.draws["odds"] == pytest.approx(run.draws["p"] / (1 - run.draws["p"]), rel=1e-12)

    def log_beta(alpha):
        return special.gammaln(alpha).sum() - special.gammaln(sum(alpha))

    assert_evidence(run, log_beta(counts) - log_beta(prior) + log_beta(p.args) - log_beta([2, 5]))
    assert any("leaves out `chance`" in note for note in run.summary.notes)


def test_other_supports_keep_their_priors(entry, library, rows):
    run = fuse(entry("supports", data=rows[: 3 * ROWS], split_by="site"))
    draws, sizes = run.draws, {name: one.ess for name, one in run.summary.parameters.items()}
    assert (draws["cuts[0]"] < draws["cuts[1]"]).all()
    if library == "numpyro":
        assert "L[0,1]" not in draws
        correlation, lowest = draws["L[1,0]"], (0, 1)
    else:
        correlation = draws["L[1]"] / np.hypot(draws["L[1]"], draws["L[2]"])
        lowest = -1 / np.sqrt(np.pi), np.sqrt(1 - 1 / np.pi)
    assert_moments(correlation, 0, 7**-0.5, min(sizes.values()))
    assert_moments(draws["cuts[0]"], *lowest, sizes["cuts[0]"])
    assert_moments(draws["top[1]"], 3, 3**-0.5, sizes["top[1]"])
    assert_moments(draws["below"] / draws["top[0]"], 0.5, 12**-0.5, sizes["below"])
    if library == "numpyro":
        marginal = stats.multivariate_normal(cov=np.eye(3 * ROWS) + 1)
        assert_evidence(run, marginal.logpdf(rows.y[: 3 * ROWS]))
    else:
        assert run.summary.evidence is None, "ordering keeps an unstated share of the prior"


def test_local_variables_match_the_pooled_hierarchy(entry, rows):
    run = fuse(entry("hierarchy", local=["offset", "level"]), draws=4_000)
    sites = pd.get_dummies(rows.site, dtype=float)
    log_evidence, means, sds = normal_mixture(
        rows.y.values,
        np.column_stack([np.ones(len(rows)), sites]),
        lambda tau: np.array([1, *[tau] * SITES]),
        lambda _: 1,
        stats.halfnorm.logpdf,
    )
    assert_posterior(run, ["mu", "tau"], means[[0, -1]], sds[[0, -1]])
    for site, mean, sd in zip(sites, means[1:], sds[1:], strict=False):
        effect = run.draws["tau"] * run.draws[f"offset[{site}]"]
        assert run.draws[f"level[{site}]"] == pytest.approx(run.draws["mu"] + effect)
        assert_moments(effect, mean, sd, run.summary.parameters[f"level[{site}]"].ess)
    assert_evidence(run, log_evidence)


def test_the_example_matches_nuts_on_the_pooled_rows_in_numpyro():
    import jax
    from benchmarks.numpyro_model import pooled
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS

    result = mcfusion.fuse(ROOT / "examples" / "sleep" / "numpyro.yaml", local=True)
    with jax.enable_x64():
        (target,) = pooled(pd.read_csv(ROOT / "examples" / "data" / "sleepstudy.csv"))
        kernel = NUTS(potential_fn=target.potential)
        chain = MCMC(kernel, num_warmup=500, num_samples=4_000, progress_bar=False)
        chain.run(jax.random.key(1), init_params=target.start)
        draws = target.report(np.asarray(chain.get_samples()))
    assert result.warnings == [] and set(result.document.parameters) == set(target.names)
    for name, column in zip(target.names, draws.T, strict=True):
        ours, squares = result.document.parameters[name], (column - column.mean()) ** 2
        for values, found in (column, ours.mean), (squares, ours.sd**2):
            error = values.std() * np.sqrt(1 / effective_sample_size(values[None]) + 1 / ours.ess)
            assert abs(values.mean() - found) < SIGMAS * error, name


def test_the_search_does_not_fall_down_a_centred_models_funnel(library):
    rows = pd.read_csv(ROOT / "examples" / "data" / "sleepstudy.csv")
    example = {"kind": library, "model": f"examples.sleep.in_{library}:model", "data": rows[:60]}
    problem = problem_of(example | {"split_by": "Subject", "local": ["baseline"]})
    mode = first_mode(Target(problem, subject="the product"), problem.stream)
    (point,) = problem.space.constrain(mode.frame.origin[None])
    assert mode.is_peak and 20 < point[problem.space.names.index("spread")] < 60


@pytest.mark.parametrize(
    ("model", "role", "copies"),
    [
        ("penalised", "prior", 1),
        ("penalised", "likelihood", SITES),
        ("pseudo_observed", "prior", 1),
    ],
)
def test_a_term_counts_as_its_role_says(entry, rows, model, role, copies):
    run = fuse(entry(model, factors={"penalty": role}))
    precision = 1 + 4 * copies + len(rows)
    assert_posterior(run, ["mu"], [rows.y.sum() / precision], [precision**-0.5])
    assert run.summary.warnings == [] and (run.summary.evidence is None) == (role == "prior")


def test_an_observed_constant_is_queried(entry):
    (warning,) = problem_of(entry("pseudo_observed")).specification.warnings
    assert "`factors: {penalty: prior}`" in warning


def test_a_local_quantity_of_shared_variables_is_queried(entry, rows):
    forgetful = entry("hierarchy", local=["level"], data=rows[: 2 * ROWS], split_by="site")
    (warning,) = problem_of(forgetful).specification.warnings
    assert "`level` is `local`, but it is computed from shared variables alone" in warning


def test_there_is_no_evidence_unless_the_prior_integrates_to_one(entry):
    assert fuse(entry("flat"), draws=500).summary.evidence is None
    assert fuse(entry("line"), draws=500, parameters={"x": {"lower": 0}}).summary.evidence is None


def test_tables_of_one_shape_share_their_compiled_code(library, rows):
    adapter = import_module(f"mcfusion_workers.kinds.probabilistic.{library}_adapter").Adapter
    model, point, programs = import_module(f"{library}_models").line, [[0.1, 0.2, 0.7]], []
    for table in rows[:5], rows[5:10], rows[:6]:
        programs.append(program := adapter(model, table))
        program.compile([])
        errors = table.y - 0.1 - 0.2 * table.x
        value = program.evaluate(np.array(point))[0, -1]
        assert value == pytest.approx(stats.norm.logpdf(errors, 0, 0.7).sum(), rel=1e-13)
        slope = program.gradient(np.array(point), np.array([0.0, 0.0, 0.0, 1.0]))[0, 0]
        assert slope == pytest.approx(errors.sum() / 0.7**2, rel=1e-13)
    assert programs[0]._code is programs[1]._code is not programs[2]._code


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        ("discrete", {}, r"discrete latent variables \(`z`\) cannot be sampled"),
        ("penalised", {}, "`factors: {penalty: prior}`"),
        ("empirical", {}, "the prior on `mu` differs between site=s0 and site=s1"),
        ("hierarchy", {"local": ["ofset"]}, "`offset`"),
        ("line", {"factors": {"sigma": "prior"}}, "the model has no `sigma` that can be listed"),
    ],
)
def test_what_cannot_be_fused_is_refused(entry, rows, model, keys, message):
    with pytest.raises(InvalidInput, match=message):
        problem_of(entry(model, data=rows[: 2 * ROWS], split_by="site", **keys))


@pytest.mark.filterwarnings("ignore")
def test_empty_cells_are_refused(entry, rows):
    for column in "x", "y":
        gappy = rows.assign(**{column: rows[column].where(rows.index != 2)})
        with pytest.raises(InvalidInput, match=r"dropna|nan"):
            problem_of(entry("line", data=gappy))


def test_the_models_prior_replaces_a_default_and_no_other(entry, rows):
    written = entry("line", data=rows[:20])
    family = {"kind": "regression", "family": "gaussian", "formula": "y ~ x", "data": rows[20:]}
    run, (log_evidence, *moments) = fuse(written, family), line_truth(rows)
    assert_posterior(run, ["Intercept", "x", "sigma"], *moments)
    assert_evidence(run, log_evidence)
    with pytest.raises(InvalidInput, match="a prior counts once"):
        problem_of(written, family | {"prior": {"sd": 1}})
    with pytest.raises(InvalidInput, match="counts once already"):
        problem_of(written, prior={"log_density": "-x^2", "included": "each"})


def test_a_sparse_simplex_keeps_its_smallest_elements(entry, rows):
    run = fuse(entry("sparse", data=rows), draws=4_000)
    mean = special.digamma(0.05) - special.digamma(0.15)
    sd = np.sqrt(special.polygamma(1, 0.05) - special.polygamma(1, 0.15))
    for name in "w[0]", "w[1]", "w[2]":
        assert_moments(np.log(run.draws[name]), mean, sd, run.summary.parameters[name].ess)


def test_a_shared_variable_of_single_rows_is_queried(entry, rows):
    equal = entry("of_rows", data=rows[: 2 * ROWS], split_by="site")
    (warning,) = problem_of(equal).specification.warnings
    assert "`noise` has an element for each row" in warning
    assert problem_of(equal | {"local": ["noise"]}).specification.warnings == []


def test_two_tables_cannot_have_one_local_name(entry, rows):
    first = entry("hierarchy", data=rows[:ROWS], split_by="site", local=["offset"])
    second = first | {"data": rows[ROWS : 2 * ROWS].assign(ward="s0"), "split_by": "ward"}
    with pytest.raises(InvalidInput, match=r"would both have `offset\[s0\]`"):
        problem_of(first, second)
    assert len(problem_of(first, second | {"name": "wards"}).space.names) == 4


def test_columns_of_dates_or_percentages_do_not_stop_a_model(entry, rows):
    dated = rows.assign(day="2020-01-31", seen=pd.Timestamp("2020-01-31 12:00"), share="5%")
    assert problem_of(entry("line", data=dated)).descriptions[0].rows == len(rows)
    with pytest.raises(InvalidInput, match=r"`<5` is not a plain number; correct it$"):
        problem_of(entry("line", data=rows.assign(x=["<5", *map(str, rows.x[1:])])))


@pytest.mark.parametrize("library", ["pymc"], indirect=True)
def test_minibatches_are_refused(entry, rows):
    with pytest.raises(InvalidInput, match="the model subsamples"):
        problem_of(entry("subsampled", data=rows))


@pytest.mark.parametrize("library", ["pymc"], indirect=True)
def test_a_flat_start_or_a_narrowed_prior_is_not_taken_to_integrate_to_one(entry, rows):
    supports = problem_of(entry("partial_priors", data=rows)).specification.held_priors
    assert supports == {"walk[0]": None, "walk[1]": None, "narrowed": None, "whole": (-5, 5)}


def test_a_model_that_centres_each_shard_is_queried(entry, library, rows):
    line = import_module(f"{library}_models").line

    def centred(table):
        return line(table.assign(x=table.x - table.x.mean()))

    sharded = entry("line", data=rows, shards=2)
    (warning,) = fuse(sharded | {"model": centred}, draws=500).summary.warnings
    assert "the answer depends on `shards`" in warning
    assert fuse(sharded, draws=500).summary.warnings == []
