"""Draws as people really hand them over: with more in the file than parameters, or out of order."""

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from scipy.special import expit, logsumexp

import mcfusion
from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.parsing import parse_job
from mcfusion_core.model.assembly import assemble
from mcfusion_core.model.slips import plain_spelling
from mcfusion_core.runtime.executor import LocalExecutor
from mcfusion_workers.kinds.draws.convergence import Convergence
from mcfusion_workers.kinds.draws.derived import find_dependence
from mcfusion_workers.kinds.draws.slips import weights_key
from mcfusion_workers.kinds.loading import load
from support.harness import assert_moments, fuse

COUNT = 1_000
# The fits' error is that of this many draws, or a little fewer.
WORTH = 400


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape or COUNT)


def chain(seed, *shape, correlation=0.9):
    """Stationary along the first axis."""
    noise = normal(seed, *shape)
    noise[1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], noise, axis=0)


def site(seed, mean=0.0, **more):
    return pd.DataFrame(normal(seed, COUNT, 2) + mean, columns=["a", "b"]).assign(**more)


def draws(data, **keys):
    return {"kind": "draws", "data": data} | keys


def loaded(*entries):
    """The problem, and all that it warns of."""
    job, executor = parse_job({"sub_posteriors": list(entries), "seed": 1}), LocalExecutor()
    problem = assemble(job, executor, load(job, executor))
    lines = [line for one in problem.descriptions for line in one.warnings]
    return problem, " ".join([*lines, *problem.specification.warnings, *problem.warnings])


def objection(*entries):
    """The refusal, or else the warnings."""
    try:
        return loaded(*entries)[1]
    except InvalidInput as error:
        return error.message


def digits(values, count):
    return np.char.mod(f"%.{count}g", values).astype(float)


def test_a_chain_that_missed_a_mode_does_not_decide_the_answer():
    two_modes = "logaddexp(-2*(x - 4)^2, -2*(x + 2)^2)"
    entries = [
        draws(4 + normal(1, 20_000) / 2, log_density=two_modes),
        draws(3 * normal(2, 20_000), log_density="-x^2/18"),
    ]
    grid = np.linspace(-9, 9, 9_001)
    truth = (np.exp(-2 * (grid - 4) ** 2) + np.exp(-2 * (grid + 2) ** 2)) * np.exp(-(grid**2) / 18)
    mean = np.average(grid, weights=truth)
    sd = np.average((grid - mean) ** 2, weights=truth) ** 0.5
    for method in ("auto", "bm"):
        summary, fused = fuse(*entries, method=method, draws=200)
        assert summary.guarantee == "exact"
        assert "may have missed a mode" in summary.warnings[0]
        assert_moments(fused["x"], mean, sd)


def test_auto_rests_on_supplied_draws_only_if_it_must():
    summary = fuse(
        *(draws(normal(k, 9_000), log_density="-x^2/2") for k in (1, 2)), draws=50
    ).summary
    assert summary.method == "envelope"
    assert not any("supplied draws" in line for line in summary.assumptions)


def test_the_score_test_reads_every_draw():
    with pytest.raises(InvalidInput, match="not from this density"):
        loaded(draws(normal(1, 200_000) + 0.03, log_density="-x^2/2"))


FUNCTIONS = {
    "exp": lambda a, b, x: np.exp(a),
    "square": lambda a, b, x: (a - 0.3) ** 2,
    "difference": lambda a, b, x: a - b,
    "product": lambda a, b, x: a * b,
    "ratio": lambda a, b, x: a / b,
    "length": lambda a, b, x: np.hypot(a, b),
    "wave": lambda a, b, x: np.sin(2 * a) + b**2,
    "share": lambda a, b, x: np.exp(a) / (np.exp(a) + np.exp(2 * b)),
    "non-centred": lambda a, b, x: a + np.exp(b) * x[:, 2],
    "three": lambda a, b, x: np.log1p(a**2 + np.exp(b * x[:, 2])),
    "prediction": lambda a, b, x: expit(x @ np.linspace(1, 2, x.shape[1])),
    "log prior": lambda a, b, x: stats.t.logpdf(x, 3, 0, 2.5).sum(1),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(("d", "kept"), [(3, 4), (10, 6)])
def test_a_smooth_function_of_other_columns_is_found(name, d, kept):
    x = 0.3 + (normal(1, COUNT, d) + normal(2, COUNT, 1)) / 3
    found = find_dependence(digits(np.column_stack([x, FUNCTIONS[name](*x.T[:2], x)]), kept))
    assert d in found.columns


def test_a_computed_column_is_refused_and_the_rest_are_right():
    sites = [digits(normal(k) / 4 + k, 5) for k in (0, 1)]
    tables = [{"beta": x, "hazard": digits(np.exp(x), 5)} for x in sites]
    with pytest.raises(InvalidInput, match=r"one of `beta`, `hazard` is a function .* `columns`"):
        loaded(*map(draws, tables))


def test_parameters_that_are_merely_close_are_not_called_computed():
    a, b, c = normal(1, 3, COUNT)
    stalled = np.repeat(normal(2, 100, 3), 10, axis=0)
    for columns in [
        (a, -2005 * a + 2 * b, c),  # The slope and intercept of a trend over years.
        (a, a**2 + b / 10, c),
        (a, b * np.exp(1.5 * a), c * np.exp(1.5 * a)),
        (np.exp(a), np.exp(b / 30 - a)),
        (1e9 + a, b),
        tuple(stalled.T),
        tuple(chain(3, COUNT, 4, correlation=0.99).T),
    ]:
        values = np.column_stack(columns)
        assert find_dependence(values) is None


@pytest.mark.parametrize(
    "names",
    [
        ["lprior", "lp__"],
        ["lp", "n_steps", "is_accept", "acceptance_rate", "hamiltonian_energy", "step_size"],
        ["potential_energy", "diverging", "num_steps", "accept_prob"],
        ["log_prob", "log_lik[1]", "y_rep.1"],
        ["posterior", "prior", "likelihood"],
    ],
)
def test_a_samplers_bookkeeping_is_left_out(names):
    extra = {name: normal(k) for k, name in enumerate(names)}
    problem, warnings = loaded(draws(site(11, **extra)), draws(site(12, 1, **extra)))
    assert (problem.space.names, warnings) == (("a", "b"), "")


def test_parameters_with_a_name_like_bookkeeping_or_weights_stay():
    more = {"energy": normal(1), "weight": 3 + normal(2) / 4, "w": expit(normal(3)), "lp__": 1}
    problem, warnings = loaded(draws(site(4, **more)))
    assert problem.space.names == ("a", "b", "energy", "weight", "w")
    assert "weights" not in warnings


def importance(seed, mean):
    x = 2 * normal(seed, 4_000)
    return x, stats.norm.logpdf(x, mean, 0.6) - stats.norm.logpdf(x, 0, 2)


@pytest.mark.parametrize(
    ("name", "key", "stored"),
    [
        ("Gewicht", "weights", lambda logs: np.exp(logs - logsumexp(logs))),
        ("q", "weights", lambda logs: np.exp(logs) / np.exp(logs).mean()),
        ("iw", "weights", lambda logs: 7 * np.exp(logs)),
        ("wt", "weights", lambda logs: np.round(9 * np.exp(logs))),
        ("logwt", "log_weights", lambda logs: logs - 40),
        ("z", "log_weights", lambda logs: logs - logsumexp(logs)),
    ],
)
def test_a_column_of_weights_is_noticed_and_can_be_named(name, key, stored):
    pairs = [importance(1, 0.5), importance(2, 1.5)]
    tables = [pd.DataFrame({"mu": x, name: digits(stored(logs), 5)}) for x, logs in pairs]
    warnings = loaded(draws(tables[0], columns=["mu"]))[1]
    assert f"`{name}` that looks like weights" in warnings
    assert f"`{key}`" in warnings
    if name in ("Gewicht", "logwt"):
        assert "under `weights`" in objection(draws(tables[0]))
        run = fuse(*(draws(table, **{key: name}) for table in tables), draws=2_000)
        assert (list(run.draws), run.summary.warnings) == (["mu"], [])
        assert_moments(run.draws["mu"], 1, 0.6 / np.sqrt(2), WORTH)


def test_quantities_that_were_left_out_are_not_called_weights():
    x = normal(1, COUNT, 1)
    for column in (np.exp(4 * x), expit(5 * x), x**2, 1 + x / 20, stats.norm.cdf(3 * x)):
        assert weights_key("q", digits(column[:, 0], 4)) is None


def test_weights_that_cannot_be_are_refused():
    with pytest.raises(InvalidInput, match=r"row \d+, column `b`: .*negative.*`log_weights`"):
        loaded(draws(site(1), weights="b"))
    with pytest.raises(InvalidInput, match="no column `wieght` of weights; did you mean `weight`"):
        loaded(draws(site(1, weight=1.0), weights="wieght"))


def test_sites_in_one_glob_are_noticed_and_can_be_declared(tmp_path):
    for k, mean in enumerate((0, 0.4)):
        site(k, mean).to_csv(tmp_path / f"clinic{k}.csv", index=False)
    files, other = str(tmp_path / "clinic*.csv"), draws(site(5))
    assert "set `files: sites`" in loaded(draws(files), other)[1]
    run = fuse(draws(files, files="sites", name="UK"), draws=2_000)
    assert [one.name for one in run.summary.sub_posteriors] == [
        "UK (clinic0.csv)",
        "UK (clinic1.csv)",
    ]
    assert run.summary.warnings == []
    assert_moments(run.draws["a"], 0.2, np.sqrt(0.5), WORTH)


def test_files_that_agree_are_chains_unless_nothing_else_is_fused():
    both = [site(1), site(2)]
    assert loaded(draws(both), draws(site(3, 1)))[1] == ""
    assert "nothing was fused" in loaded(draws(both))[1]
    assert loaded(draws(both, files="chains"))[1] == ""
    assert len(loaded(draws(both, files="sites"))[0].descriptions) == 2


def test_sites_in_one_table_are_noticed():
    table = pd.concat([site(1, centre="Oslo"), site(2, 0.5, centre="Riga")]).sort_index()
    assert "marked by `centre`, that disagree" in loaded(draws(table, columns=["a", "b"]))[1]
    mixture = site(1).assign(z=lambda rows: rows.a > 0)
    assert loaded(draws(mixture, columns=["a", "b"]))[1] == ""


def test_draws_that_count_twice_are_noticed(tmp_path):
    assert "count twice" in loaded(draws([site(1), site(2)]), draws([site(2), site(3)]))[1]
    for k, mean in enumerate((0, 0, 1)):
        site(k, mean).to_csv(tmp_path / f"chain-{k}.csv", index=False)
    first, second, third = (draws(tmp_path / f"chain-{k}.csv") for k in range(3))
    assert "as chains of one posterior do" in loaded(first, second)[1]
    assert loaded(first, third)[1] == ""


def test_short_chains_that_agree_are_not_flagged():
    assert "disagree" not in loaded(draws({"b": normal(1, 100, 20)}))[1]


def test_warm_up_that_was_left_in_is_noticed():
    table = site(1).assign(a=lambda rows: rows.a + 40 * 0.85 ** np.arange(COUNT))
    assert "as warm-up does" in loaded(draws(table))[1]


def test_a_summary_is_not_taken_for_draws():
    table = pd.DataFrame(normal(1, 30, 4) ** 2, columns=["mean", "sd", "2.5%", "97.5%"])
    with pytest.raises(InvalidInput, match="is a summary of draws"):
        loaded(draws(table))


@pytest.mark.parametrize(
    "spellings",
    [
        ["theta[2]", "theta.2", "theta.2.", "theta_2", "theta2", "θ[2]"],
        ["S[1,12]", "S.1.12.", "S[1, 12]"],
        ["g[T.b]", "C(g)[T.b]", "C(g, Treatment('a'))[T.b]", "gb", "g[b]", "factor(g)b"],
        ["x:g[T.b]", "C(g)[T.b]:x"],
        ["I(x ** 2)", "I(x^2)"],
        ["np.log(x)", "log(x)", "log_x"],
        ["Intercept", "(Intercept)", "const"],
    ],
)
def test_spellings_of_one_parameter_are_recognised(spellings):
    assert len(set(map(plain_spelling, spellings))) == 1


def test_different_parameters_are_not_taken_for_spellings():
    names = ["S[1,12]", "S[11,2]", "S[112]", "I(x > 0)", "I(x < 0)", "x:z", "I(x + z)", "xz", "x"]
    assert len(set(map(plain_spelling, names))) == len(names)


def test_two_spellings_are_noticed_and_columns_joins_them():
    stan = site(1).set_axis(["theta[1]", "theta[2]"], axis=1).assign(s=normal(3))
    r = site(2, 1).set_axis(["theta.1.", "theta.2."], axis=1).assign(s=normal(4))
    assert "`theta[1]` of draws 1 and `theta.1.` of draws 2" in loaded(draws(stan), draws(r))[1]
    assert "spellings" not in loaded(draws(stan.join(r.drop(columns="s"))), draws(r))[1]
    run = fuse(*(draws(table, columns=["theta"]) for table in (stan, r)), draws=2_000)
    assert (list(run.draws), run.summary.warnings) == (["theta[1]", "theta[2]"], [])
    assert_moments(run.draws["theta[1]"], 0.5, np.sqrt(0.5), WORTH)


def test_two_spellings_are_noticed_across_kinds():
    rows = site(1, g=["u", "v"] * (COUNT // 2), y=normal(2) > 0)
    first, second, third = (
        {"kind": "regression", "family": "bernoulli", "formula": formula, "data": rows[k::3]}
        for k, formula in enumerate(["y ~ a * g", "y ~ a * C(g)", "y ~ g * a"])
    )
    assert "`C(g)[T.v]`" in loaded(first, second)[1]
    assert "`g[T.v]:a`" in loaded(first, third)[1]
    assert "`b_a`" in loaded(first, draws({"Intercept": normal(3), "b_a": normal(4)}))[1]


def test_emcees_axes_are_recognised():
    steps = chain(1, 500, 10, 2)
    proper = loaded(draws(steps.swapaxes(0, 1), columns=["a", "b"]))[0].descriptions[0]
    # The autocorrelation time is 19, and the larger of two estimates is good to about 20%.
    assert proper.size == pytest.approx(5_000 / 19, rel=0.4)
    problem, warnings = loaded(draws(steps, columns=["a", "b"]))
    assert "read as 10 chains of 500 steps" in warnings
    flat = loaded(draws(steps.reshape(-1, 2), columns=["a", "b"]))[0]
    assert problem.descriptions[0].size == flat.descriptions[0].size == proper.size


CHAINS = {
    "one is wider": normal(1, 4, 1_000) * [[1], [1], [1], [5]],
    "stuck apart": normal(2, 4, 1_000) + np.array([[0], [0], [3], [3]]),
    "slow": chain(3, 501, 3).T,
    "antithetic": chain(4, 400, 2, correlation=-0.5).T,
    "heavy-tailed, with ties": np.round(normal(5, 2, 300) / normal(6, 2, 300), 1),
}


@pytest.mark.parametrize("name", CHAINS)
def test_r_hat_and_ess_are_arvizs(name):
    ours = Convergence.of(CHAINS[name][..., None])
    assert ours.r_hat[0] == pytest.approx(arviz.rhat(CHAINS[name]), rel=1e-9)
    # ArviZ does not count the middle draw of a chain of odd length.
    assert ours.bulk_ess[0] == pytest.approx(arviz.ess(CHAINS[name]), rel=0.003)


@pytest.mark.parametrize("name", ["one is wider", "stuck apart"])
def test_chains_that_disagree_are_reported_with_arvizs_figures(name):
    problem, warnings = loaded(draws({"x": CHAINS[name]}))
    assert f"R-hat is up to {arviz.rhat(CHAINS[name]):.2f}" in warnings
    assert problem.descriptions[0].size < 15


def wave(seed, formula, towns=("Bath, UK", "Cork, IE", "Graz, AT"), **keys):
    rows = pd.DataFrame({"x": normal(seed, 90), "sample": normal(seed + 1, 90)})
    rows = rows.assign(town=np.resize(towns, 90), y=rows.x + normal(seed + 2, 90))
    return {"kind": "regression", "family": "gaussian", "formula": formula, "data": rows} | keys


@pytest.mark.parametrize("file", ["draws.csv", "posterior.nc"])
def test_our_own_draws_are_fused_under_the_names_that_they_were_saved_with(tmp_path, file):
    formula = "y ~ 0 + town + poly(x, 2, raw=True) + sample + I(sample / 2 > x)"
    first = mcfusion.fuse({"sub_posteriors": [wave(1, formula)], "seed": 1}, local=True)
    entries = [draws(first.save(tmp_path) / file), wave(5, formula, prior="flat")]
    plan = mcfusion.check({"sub_posteriors": entries, "seed": 1})
    assert [one.parameters for one in plan.sub_posteriors] == [list(first.parameters)] * 2


def unlike_terms(*entries):
    job = parse_job({"sub_posteriors": list(entries), "seed": 1})
    return [x for x in load(job, LocalExecutor()).warnings if x.endswith("[unlike-terms]")]


@pytest.mark.parametrize(
    ("name", "unlike"),
    [
        ("center(x)", True),
        ("arm[T.b]:scale(log(x))", True),
        ("poly(x, 2)1", True),
        ("ns(x, df = 3)2", True),
        ("bs(x, knots=[2])[1]", True),
        ("bs(x, df=5, lower_bound=0, upper_bound=9)[1]", True),
        ("bs(x, knots=[2], lower_bound=0, upper_bound=9)[1]", False),
        ("poly(x, 2, raw = TRUE)1", False),
        ("scale(x, center = 50, scale = 10)", False),
        ("abs(x)", False),
    ],
)
def test_a_term_whose_constants_came_from_each_sites_own_rows(name, unlike):
    sites = [draws(site(seed).rename(columns={"b": name})) for seed in (1, 2)]
    assert [name in warning for warning in unlike_terms(*sites)] == [True] * unlike


@pytest.mark.parametrize(
    ("formula", "names", "towns", "unlike"),
    [
        ("y ~ center(x)", ["center(x)"], "ab", True),
        ("y ~ I(x - 1)", ["I(x - 1)"], "ab", False),
        ("y ~ town", ["town[T.b]", "town[T.c]"], "bc", True),
        ("y ~ town", ["town[T.b]", "town[T.c]"], "ac", False),
    ],
)
def test_new_rows_that_give_an_old_name_another_meaning(formula, names, towns, unlike):
    old = pd.DataFrame(normal(1, COUNT, 1 + len(names)), columns=["Intercept", *names])
    assert len(unlike_terms(draws(old), wave(1, formula, list(towns)))) == unlike
