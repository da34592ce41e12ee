"""Which of a file's columns are parameters, and which are a sampler's bookkeeping.

Names only decide what is left out unasked. Columns under any other name are still examined by
their numbers, in `slips.py`.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from mcfusion_core.limits import MAX_PARAMETERS
from mcfusion_core.model.slips import plain_spelling
from mcfusion_core.text import listed, quoted, suggestion
from mcfusion_workers.io.tables.source import Source

LOG_WEIGHT = ".log_weight"
_MOST_SPARE = 30
CHAIN_LABELS = (".chain", "chain", "chain__", "walker", "chain_id")
_ELEMENT = re.compile(r"[^(\[]*\[(?![TS]\.)[^\[]*\]")
_POSITION = re.compile(
    r"\.?(chain|draw|iteration|iter)|walker|chain_id|sample|index|unnamed: \d+|\.\.\.\d+"
)
# The rest are matched without their separators and indices.
_UNMISTAKABLE = re.compile(
    r"(minus|neg)?(log|ln)(prior|lik|like|likelihood|post|posterior|prob|density|joint|target)"
    r"|lprior|deviance|diverging|divergent|numericalerror|isaccept"
    r"|(reachedmax)?treedepth|nleapfrog|accept(prob|stat)|meanacceptprob|meantreeaccept"
    r"|nomstepsize|stepsizebar|(max)?(hamiltonian)?energyerror|hamiltonianenergy"
    r"|indexintrajectory|(perfcounter|processtime)(diff|start)|y(rep|ppc)"
)
# A model might have a parameter of this name, so it counts only beside an unmistakable one.
_LIKELY = re.compile(
    r"lp|ll|logp|logl|lnp|lnl|chi2|(potential)?energy|stepsize|n(um)?steps|acceptancerate|accepted"
)
# Beside each other, these are the terms of Bayes' theorem.
_TERMS = {"posterior", "prior", "likelihood"}
_SUMMARY = (
    re.compile(r"mean|estimate|median"),
    re.compile(r"sd|std|stddev|est\.error|mad"),
    re.compile(r"r_?hat|n[._]eff|(bulk_)?ess(_bulk)?|.*[0-9]%.*|q[0-9.]+"),
)


def bookkeeping(names: Sequence[str]) -> set[str]:
    bare = {name: re.sub(r"\[.*\]$|[._]\d[._\d]*$|[\s._-]", "", name.lower()) for name in names}
    found = {x for x in names if x.endswith("__") or _UNMISTAKABLE.fullmatch(bare[x])}
    scalars = {name: word for name, word in bare.items() if not re.search(r"\[|[._]\d", name)}
    likely = {name for name, word in scalars.items() if _LIKELY.fullmatch(word)}
    # Stan marks all of its own columns, so there the others are the model's.
    if len(likely) > 2 or (found and "lp__" not in found):
        found |= likely
    if len(terms := {name for name, word in scalars.items() if word in _TERMS}) == len(_TERMS):
        found |= terms
    return found | {name for name in names if _POSITION.fullmatch(name.lower())}


def _is_summary(names: Sequence[str]) -> bool:
    """Whether these head a table such as `summary(fit)` prints, with a row for each parameter."""
    words = {name.lower() for name in names}
    return all(any(map(pattern.fullmatch, words)) for pattern in _SUMMARY)


@dataclass
class Selection:
    """What an entry asks of its files, and what their readers have to say in return."""

    columns: Sequence[str] | None = None
    stated: bool = True
    """The user listed `columns`, so their order means something."""
    sole_name: str = "x"
    """For a single column that has no name."""
    weights: str = LOG_WEIGHT
    """The column of weights. Only R's, which is the default, may be absent."""
    logged: bool = True
    """That column holds their logarithms."""
    known: Collection[str] = ()
    """The parameters of the job's regressions and studies."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    approximation: str | None = None
    """The algorithm, if it was one that only approximates a posterior."""
    file_per_chain: bool = False
    """The files are as a sampler wrote them, one for each chain."""

    def choose(self, names: Sequence[str], source: Source) -> dict[str, str]:
        """The parameters, each with its name in the file.

        A wanted name such as `beta` stands for all of `beta[1]`, `beta[2]` and so on.
        """
        if self.weights not in (LOG_WEIGHT, *names):
            cure = suggestion(self.weights, names)
            raise source.fault(f"has no column {quoted(self.weights)} of weights; {cure}")
        if _is_summary(names):
            raise source.fault("is a summary of draws, with their means and sds; give the draws")
        if self.columns is None:
            skipped = bookkeeping(names) - {self.weights, *self.known}
            chosen = {name: name for name in names if name not in skipped}
            if passed := [name for name in names if name in skipped]:
                self.notes.append(f"{listed(passed)} in the draws are not taken for parameters.")
        else:
            chosen = {}
            for wanted in self.columns:
                chosen |= _matches(wanted, names, source)
        spelling = {_as_saved(name): name for name in self.known}
        restored = [spelling.get(_as_saved(name), name) for name in chosen]
        if len(set(restored)) == len(chosen) and len(spelling) == len(self.known):
            chosen = dict(zip(restored, chosen.values(), strict=True))
        chosen = {name: stored for name, stored in chosen.items() if stored != self.weights}
        if not chosen:
            raise source.fault("has no column of draws; give each parameter a named column")
        if len(chosen) > MAX_PARAMETERS:
            raise source.fault(
                f"has {len(chosen):,} parameters; keep at most {MAX_PARAMETERS} with `columns`"
            )
        if twice := [name for name in chosen.values() if names.count(name) > 1]:
            raise source.fault(f"two columns are called {quoted(twice[0])}; rename one")
        return chosen

    def spare(self, names: Sequence[str], chosen: Mapping[str, str]) -> list[str]:
        """The weights, or else scalars that were not chosen and so might be weights or labels."""
        if self.weights in names:
            return [self.weights]
        taken = {*chosen.values(), *bookkeeping(names)}
        scalars = [name for name in names if name not in taken and "[" not in name]
        # Weights and labels are put first or last.
        return list(dict.fromkeys(scalars[: _MOST_SPARE // 2] + scalars[-_MOST_SPARE // 2 :]))


def indexed(name: str, labels: Sequence[object]) -> str:
    return f"{name}[{','.join(map(str, labels))}]" if labels else name


def canonical(name: str) -> str:
    """`Sigma[1, 2]` is `Sigma[1,2]`. A formula's calls and levels keep their spaces."""
    return re.sub(r"\s*,\s*", ",", name) if _ELEMENT.fullmatch(name) else name


def _as_saved(name: str) -> str:
    """Equal for a name and for what our CSV and netCDF files, which must escape some, call it."""
    name = re.sub(r"^(chain|draw|sample)_$", r"\1", " ".join(name.split()).removeprefix("'"))
    return re.sub(r" ?, ?", ",", name).replace("/", "_")


def _matches(wanted: str, names: Sequence[str], source: Source) -> dict[str, str]:
    """Failing the name as it is, another tool's spelling of it: `beta.1.` gives `beta[1]`."""
    wanted = canonical(wanted)
    found = [wanted] if wanted in names else [x for x in names if x.startswith(f"{wanted}[")]
    if found:
        return {name: name for name in found}
    key = plain_spelling(wanted)
    if len(alike := [name for name in names if plain_spelling(name) == key]) == 1:
        return {wanted: alike[0]}
    element = re.compile(rf"{re.escape(wanted)}((?:[._][0-9]+)+)[._]?")
    matches = list(filter(None, map(element.fullmatch, names)))
    elements = {indexed(wanted, re.findall("[0-9]+", x[1])): x[0] for x in matches}
    if not elements or len(elements) < len(matches):
        raise source.fault(f"there are no draws of {quoted(wanted)}; {suggestion(wanted, names)}")
    return elements
