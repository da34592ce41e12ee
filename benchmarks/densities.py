"""The peers' log densities in JAX, from a `regression` entry. They use none of mcfusion.

Identical rows are merged, and a factor with many levels is indexed and not multiplied out.
"""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import formulaic
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy import special

from benchmarks.nuts import Target
from mcfusion_core.numerics.arrays import Matrix, Vector

Entry = Mapping[str, Any]
_GROUP_TERM = re.compile(r" \+ \(1(?: \+ (\w+))? \| (\w+)\)")
_SURVIVAL = re.compile(r"Surv\((\w+), (.+)\) ~ (.+) \+ strata\((\w+)\)")
_MANY_LEVELS = 30


class _Likelihood(NamedTuple):
    loss: Callable[[Array, Array], Array]
    """Of the merged rows' linear predictors and the family's own unconstrained parameters, whose
    prior it includes."""
    names: tuple[str, ...] = ()
    """Of those parameters."""
    report: Callable[[Matrix], Matrix] = np.exp
    start: float | Vector = 0.0


def regression(entry: Entry) -> list[Target]:
    """One target for each parameterisation."""
    path = Path(entry["data"])
    read = pd.read_csv if path.suffix == ".csv" else pd.read_parquet
    table = pd.concat(map(read, sorted(path.parent.glob(path.name))), ignore_index=True)
    if entry["family"] in ("weibull", "lognormal") or "| cens(" in entry["formula"]:
        return [_censored(entry, table)]
    table = table.dropna()
    if entry["family"] == "cox":
        return [_cox(entry, table)]
    rows = _Rows(entry, table)
    if entry["family"] == "categorical":
        return [_categorical(rows)]
    if entry["family"] == "zero_inflated_negative_binomial":
        return [_zero_inflated(rows)]
    likelihood = _LIKELIHOODS[entry.get("link", entry["family"])](rows)
    if rows.factor:
        return [_mixed(rows, likelihood, centred) for centred in (True, False)]
    return [_fixed(rows, likelihood)]


class _Rows:
    """A table with one row for each distinct combination of predictors and group."""

    def __init__(self, entry: Entry, table: pd.DataFrame) -> None:
        term = _GROUP_TERM.search(entry["formula"])
        self.slope, self.factor = term.groups() if term else (None, None)
        left, right = _GROUP_TERM.sub("", entry["formula"]).split(" ~ ")
        self.entry, self.table, self.prior_sd = entry, table, _prior_sd(entry)
        self.outcome = table.eval(left).to_numpy()
        design = formulaic.model_matrix(right, table)
        first = int(entry["family"] == "ordinal")  # Its thresholds stand in for the intercept.
        self.names = list(design)[first:]
        self.terms = [
            np.array(own) - first for own in list(design.model_spec.term_indices.values())[first:]
        ]
        group = pd.factorize(table[self.factor])[0] if term else np.zeros(len(table), int)
        keys = pd.DataFrame(np.column_stack([group, design.to_numpy(float)[:, first:]]))
        self._merged = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
        kept = np.unique(self._merged, return_index=True)[1]
        self.design, self.group = keys.to_numpy()[kept, 1:], group[kept]
        self.counts = self.total(np.ones(len(table)))

    def total(self, values: Vector) -> Vector:
        """Over the original rows of each merged one."""
        return np.bincount(self._merged, values)

    def level_counts(self) -> tuple[list[str], Matrix]:
        levels = self.entry.get("levels") or sorted(set(self.outcome))
        return levels, np.array([self.total(self.outcome == level) for level in levels])


def _prior_sd(entry: Entry) -> float:
    return np.inf if entry["prior"] == "flat" else entry["prior"]["sd"]


def _normal(values: Array, sd: float) -> Array:
    return ((values / sd) ** 2).sum() / 2


def _half_normal(logs: Array, scale: float) -> Array:
    return _normal(jnp.exp(logs), scale) - logs.sum()


def _softplus(eta: Array) -> Array:
    """Quicker than JAX's own, which guards against an overflow that is far from any draw."""
    return jnp.log(1 + jnp.exp(eta))


def _logit(rows: _Rows) -> _Likelihood:
    trials = rows.total(rows.table[rows.entry["trials"]]) if "trials" in rows.entry else rows.counts
    events = rows.total(rows.outcome)
    return _Likelihood(lambda eta, _: (trials * _softplus(eta) - events * eta).sum())


def _probit(rows: _Rows) -> _Likelihood:
    events = rows.total(rows.outcome)
    counts = np.array([events, rows.counts - events])
    side, row = np.nonzero(counts)
    scale, weights = (2 * side - 1) / np.sqrt(2), counts[side, row]
    return _Likelihood(lambda eta, _: -weights @ jnp.log(special.erfc(scale * eta[row])))


def _poisson(rows: _Rows) -> _Likelihood:
    events = rows.total(rows.outcome)
    return _Likelihood(lambda eta, _: (rows.counts * jnp.exp(eta) - events * eta).sum())


def _negative_binomial(rows: _Rows) -> _Likelihood:
    events, (values, repeats) = rows.total(rows.outcome), np.unique_counts(rows.outcome)

    def loss(eta: Array, own: Array) -> Array:
        size, odds = jnp.exp(-own[0]), eta + own[0]
        constant = repeats @ (special.gammaln(values + size) - special.gammaln(size))
        varying = (events + rows.counts * size) * _softplus(odds) - events * odds
        return varying.sum() - constant + _half_normal(own, 5)

    return _Likelihood(loss, ("dispersion",))


def _beta(rows: _Rows) -> _Likelihood:
    logs, other_logs = rows.total(np.log(rows.outcome)), rows.total(np.log1p(-rows.outcome))

    def loss(eta: Array, log_dispersion: Array) -> Array:
        precision = jnp.exp(-log_dispersion[0])
        a = precision * special.expit(eta)
        b = precision - a
        log_beta = special.gammaln(a) + special.gammaln(b) - special.gammaln(precision)
        return rows.counts @ log_beta - a @ logs - b @ other_logs + _half_normal(log_dispersion, 5)

    return _Likelihood(loss, ("dispersion",))


def _gaussian(rows: _Rows) -> _Likelihood:
    y = rows.outcome
    means = rows.total(y) / rows.counts
    within = y @ y - rows.counts @ means**2

    def loss(eta: Array, own: Array) -> Array:
        squares = within + rows.counts @ (means - eta) ** 2
        prior = _half_normal(own, np.inf if rows.entry["prior"] == "flat" else 2.5 * y.std())
        return squares / (2 * jnp.exp(2 * own[0])) + len(y) * own[0] + prior

    return _Likelihood(loss, ("sigma",), start=np.log(y.std()))


def _ordinal(rows: _Rows) -> _Likelihood:
    """Its parameters are the first threshold and the logs of the gaps."""
    levels, counts = rows.level_counts()
    beside, above, inner = counts[:-1] + counts[1:], counts[1:], counts[1:-1].sum(1)

    def thresholds(own: Any) -> Any:
        return jnp.concatenate([own[..., :1], jnp.exp(own[..., 1:])], -1).cumsum(-1)

    def loss(eta: Array, own: Array) -> Array:
        # F(a) − F(b) = F(a) F(−b) (1 − exp(b − a)), for the logistic F.
        excess = eta - thresholds(own)[:, None]
        gaps = inner @ jnp.log(-jnp.expm1(-jnp.exp(own[1:])))
        prior = _normal(thresholds(own), rows.prior_sd) - own[1:].sum()
        return (beside * _softplus(excess) - above * excess).sum() - gaps + prior

    names = (f"threshold[{levels[k]}|{levels[k + 1]}]" for k in range(len(levels) - 1))
    return _Likelihood(loss, tuple(names), thresholds)


_LIKELIHOODS = {
    "bernoulli": _logit,
    "binomial": _logit,
    "probit": _probit,
    "poisson": _poisson,
    "negative_binomial": _negative_binomial,
    "beta": _beta,
    "gaussian": _gaussian,
    "ordinal": _ordinal,
}


def _predictor(rows: _Rows) -> Callable[[Array], Array]:
    factors = [own for own in rows.terms if len(own) >= _MANY_LEVELS]
    codes = [(rows.design[:, own] @ np.arange(1, len(own) + 1)).astype(int) for own in factors]
    plain = np.setdiff1d(np.arange(len(rows.names)), np.concatenate([[], *factors]))
    columns = jnp.asarray(rows.design[:, plain].T)

    def predictor(beta: Array) -> Array:
        indexed = (
            jnp.pad(beta[own], (1, 0))[code] for own, code in zip(factors, codes, strict=True)
        )
        return sum(indexed, beta[plain] @ columns)

    return predictor


def _fixed(rows: _Rows, likelihood: _Likelihood) -> Target:
    p, predictor = len(rows.names), _predictor(rows)

    def potential(position: Array) -> Array:
        beta, own = position[:p], position[p:]
        return likelihood.loss(predictor(beta), own) + _normal(beta, rows.prior_sd)

    def report(positions: Matrix) -> Matrix:
        return np.hstack([positions[:, :p], likelihood.report(positions[:, p:])])

    start = np.r_[np.zeros(p), np.full(len(likelihood.names), likelihood.start)]
    return Target(potential, start, [*rows.names, *likelihood.names], report)


def _mixed(rows: _Rows, likelihood: _Likelihood, centred: bool) -> Target:
    """A position is the coefficients, the family's parameters, the log group sds, the inverse
    tanh of any correlation, and then the groups' effects."""
    x, group, scale = rows.design, rows.group, rows.entry["prior"]["group_scale"]
    slope = rows.slope and rows.names.index(rows.slope)
    terms, groups = ["1", rows.slope] if slope else ["1"], group.max() + 1
    cuts = np.cumsum([x.shape[1], len(likelihood.names), len(terms), len(terms) - 1])
    # Centred effects take in the columns that they can, which suits NUTS best.
    means = pd.DataFrame(x).groupby(group).mean().to_numpy()
    outer = np.zeros((len(terms), *means.shape))
    if centred:
        outer[0] = means * np.isclose(means[group], x).all(0)
        if slope:
            outer[1, :, slope] = 1
    inner = ~outer.any((0, 1))
    columns = jnp.asarray(x[:, inner].T)

    def potential(position: Array) -> Array:
        beta, own, logs, angle, effects = jnp.split(position, cuts)
        effects, sds = effects.reshape(-1, groups), jnp.exp(logs)[:, None]
        along, across = jnp.tanh(angle), 1 / jnp.cosh(angle)
        # LKJ(1) is uniform, which leaves the Jacobian of tanh.
        prior = _normal(beta, rows.prior_sd) + _half_normal(logs, scale) - 2 * jnp.log(across).sum()
        if centred:
            scores = (effects - outer @ beta) / sds
            if slope:
                scores = jnp.stack([scores[0], (scores[1] - along * scores[0]) / across])
            prior += _normal(scores, 1) + groups * (logs.sum() + jnp.log(across).sum())
        else:
            prior += _normal(effects, 1)
            if slope:
                effects = jnp.stack([effects[0], along * effects[0] + across * effects[1]])
            effects *= sds
        eta = beta[inner] @ columns + effects[0][group]
        if slope:
            eta += effects[1][group] * x[:, slope]
        return likelihood.loss(eta, own) + prior

    def report(positions: Matrix) -> Matrix:
        beta, own, logs, angle, _ = np.split(positions, cuts, axis=1)
        return np.hstack([beta, likelihood.report(own), np.exp(logs), np.tanh(angle)])

    names = [*rows.names, *likelihood.names, *(f"{term}|{rows.factor}_sigma" for term in terms)]
    names += [f"{rows.factor}_cor[1,{term}]" for term in terms[1:]]
    start = np.random.default_rng(0).normal(0, 0.5, cuts[-1] + len(terms) * groups)
    start[cuts[0] : cuts[1]] = likelihood.start
    return Target(potential, start, names, report, "centred" if centred else "non-centred")


def _categorical(rows: _Rows) -> Target:
    (levels, counts), columns = rows.level_counts(), jnp.asarray(rows.design.T)

    def potential(beta: Array) -> Array:
        eta = beta.reshape(len(levels) - 1, -1) @ columns
        loss = rows.counts @ jnp.log(1 + jnp.exp(eta).sum(0)) - (counts[1:] * eta).sum()
        return loss + _normal(beta, rows.prior_sd)

    names = [f"{name}[{level}]" for level in levels[1:] for name in rows.names]
    return Target(potential, np.zeros(len(names)), names)


def _zero_inflated(rows: _Rows) -> Target:
    """Negative binomial. The columns of `zi` must be among the main formula's."""
    zi_names = list(formulaic.model_matrix(rows.entry["zi"], rows.table))
    zi_columns = jnp.asarray(rows.design[:, [*map(rows.names.index, zi_names)]].T)
    zeros, events = rows.total(rows.outcome == 0), rows.total(rows.outcome)
    positives, with_zeros, p = rows.counts - zeros, np.flatnonzero(zeros), len(rows.names)
    predictor, (values, repeats) = _predictor(rows), np.unique_counts(rows.outcome)

    def potential(position: Array) -> Array:
        size, odds = jnp.exp(-position[-1]), predictor(position[:p]) + position[-1]
        zeta, growth = position[p:-1] @ zi_columns, _softplus(odds)
        loss = rows.counts @ _softplus(zeta) + (events + positives * size) @ growth - events @ odds
        either = jnp.log(jnp.exp(zeta[with_zeros]) + jnp.exp(-size * growth[with_zeros]))
        constant = repeats @ (special.gammaln(values + size) - special.gammaln(size))
        prior = _normal(position[:-1], rows.prior_sd) + _half_normal(position[-1:], 5)
        return loss - zeros[with_zeros] @ either - constant + prior

    def report(positions: Matrix) -> Matrix:
        return np.hstack([positions[:, :-1], np.exp(positions[:, -1:])])

    names = [*rows.names, *(f"zi_{name}" for name in zi_names), "dispersion"]
    return Target(potential, np.zeros(len(names)), names, report)


def _cox(entry: Entry, table: pd.DataFrame) -> Target:
    """Efron's rule by one running total, over rows sorted beforehand."""
    time, event, right, stratum = _SURVIVAL.fullmatch(entry["formula"]).groups()
    names = right.replace("`", "").split(" + ")
    table = table.assign(event=table.eval(event))
    table = table.sort_values([stratum, time, "event"], ascending=[True, False, True])
    table = table.assign(row=np.arange(len(table)))
    table["opening"] = table.groupby(stratum).row.transform("min")
    events = table[table.event == 1]
    tied = events.groupby([stratum, time]).row
    opening, first, last = (
        np.asarray(x) for x in (events.opening, tied.transform("min"), tied.transform("max") + 1)
    )
    share = (last - events.row.to_numpy()) / (last - first)
    centred = (table[names] - table[names].mean()).to_numpy()
    columns, score = jnp.asarray(centred.T), centred[events.row].sum(0)

    def potential(beta: Array) -> Array:
        totals = jnp.cumulative_sum(jnp.exp(beta @ columns), include_initial=True)
        at_risk = (1 - share) * totals[first] + share * totals[last] - totals[opening]
        return jnp.log(at_risk).sum() - score @ beta + _normal(beta, _prior_sd(entry))

    return Target(potential, np.zeros(len(names)), names)


def _censored(entry: Entry, table: pd.DataFrame) -> Target:
    """Weibull, lognormal or normal. Each kind of censoring has its own merged rows."""
    left, right = entry["formula"].split(" ~ ")
    first, second = re.findall(r"\w+", left.replace("Surv", "").replace("cens(", ""))[:2]
    y, flag, scale = table[first], table[second], 2.5
    with np.errstate(divide="ignore"):
        if "cens(" in left:
            lower, upper = y.mask(flag == "left", -np.inf), y.mask(flag == "right", np.inf)
            scale *= y.std(ddof=0)
        elif "interval2" in left:
            lower, upper = np.log(y.fillna(0)), np.log(flag.fillna(np.inf))
        else:
            lower, upper = np.log(y), np.log(y.mask(flag == 0, np.inf))
    design = formulaic.model_matrix(right, table)
    rows, counts = np.unique(np.column_stack([lower, upper, design]), axis=0, return_counts=True)
    low, high = rows[:, :2].T
    exact, above, below = low == high, high == np.inf, low == -np.inf
    between, is_weibull = ~(exact | above | below), entry["family"] == "weibull"

    def tail(z: Array) -> Array:
        return special.erfc(z / np.sqrt(2))

    def potential(position: Array) -> Array:
        beta, log_sigma = position[:-1], position[-1:]

        def z(limit: Vector, chosen: Any) -> Array:
            return (limit[chosen] - beta @ rows[chosen, 2:].T.copy()) * jnp.exp(-log_sigma)

        loss = counts[exact].sum() * log_sigma[0] + _half_normal(log_sigma, scale)
        if is_weibull:  # Only ever censored on the right.
            every = z(low, slice(None))
            loss += counts @ (jnp.exp(every) - exact * every)
        else:
            loss += counts[exact] @ z(low, exact) ** 2 / 2
            loss -= counts[above] @ jnp.log(tail(z(low, above)))
            loss -= counts[below] @ jnp.log(tail(-z(high, below)))
            loss -= counts[between] @ jnp.log(tail(z(low, between)) - tail(z(high, between)))
        return loss + _normal(beta, _prior_sd(entry))

    def report(positions: Matrix) -> Matrix:
        return np.hstack([positions[:, :-1], np.exp(positions[:, -1:])])

    start = np.r_[np.zeros(design.shape[1]), np.log(scale)]
    return Target(potential, start, [*design, "sigma"], report)
