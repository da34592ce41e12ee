"""Names that different tools give to one parameter, such as `beta[1]`, `beta.1` and `beta.1.`."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence

from mcfusion_core.model.subposterior import Description

_INTERCEPTS = {"const", "cons", "xintercept"}
# Calls that only say how a column is to be read, with any choice of coding.
_WRAPPER = re.compile(
    r"\b(?:c|q|i|factor|as\.factor)\(((?:[^(),]|\([^()]*\))*)(?:,(?:[^()]|\([^()]*\))*)?\)"
)
_PIECE = re.compile(r"\d+|[^\W\d_]+|[-+*/^<>=!&|]")


def plain_spelling(name: str) -> str:
    """Equal for names that differ in punctuation, in wrappers such as `C()`, or in order."""
    text = unicodedata.normalize("NFKC", name).casefold().replace("**", "^")
    text = re.sub(r"[α-ω]", lambda x: unicodedata.name(x[0]).split()[-1].lower(), text)
    text = re.sub(r"\b(?:np|numpy|math)\.|(?<=\[)[ts]\.|\.0+(?=\])", "", text)
    while (bare := _WRAPPER.sub(r"\1", text)) != text:
        text = bare
    factors = (_joined(factor) for factor in re.split(r"[:*](?![^\[]*\])", text))
    key = ":".join(sorted(factors)).replace("lamda", "lambda")
    return "intercept" if key in _INTERCEPTS else key or name


def spelling_variants(descriptions: Sequence[Description]) -> list[dict[str, Description]]:
    """Groups of names that may be one parameter, each with the first sub-posterior that has it."""
    found = variants(descriptions, plain_spelling) + variants(descriptions, _without_prefix)
    return list({frozenset(group): group for group in found}.values())


def variants(
    descriptions: Sequence[Description], key: Callable[[str], str]
) -> list[dict[str, Description]]:
    """Groups of names with one key.

    A group is left out if one sub-posterior has all of it, since the difference is then meant.
    """
    owners: dict[str, Description] = {}
    for one in descriptions:
        for name in one.parameters:
            owners.setdefault(name, one)
    groups: dict[str, dict[str, Description]] = defaultdict(dict)
    for name, one in owners.items():
        groups[key(name)][name] = one
    return [
        group
        for group in groups.values()
        if len(group) > 1 and not any(set(group) <= set(one.parameters) for one in descriptions)
    ]


def _joined(factor: str) -> str:
    """Only numbers stay apart, so that `Z[1,12]` is not `Z[11,2]`."""
    return re.sub(r"(?<!\d),|,(?!\d)", "", ",".join(_PIECE.findall(factor)))


def _without_prefix(name: str) -> str:
    """brms calls the coefficient of `x` `b_x`."""
    return plain_spelling(re.sub(r"^b_(?=[^\W\d])", "", name))
