"""The names under which samplers store what is not a parameter.

Names only decide what is left out unasked. Columns under any other name are still examined by
their numbers, in `derived.py` and `weights.py`.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

CHAIN_LABELS = (".chain", "chain", "chain__", "walker", "chain_id")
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


def is_summary(names: Sequence[str]) -> bool:
    """Whether these head a table such as `summary(fit)` prints, with a row for each parameter."""
    words = {name.lower() for name in names}
    return all(any(map(pattern.fullmatch, words)) for pattern in _SUMMARY)
