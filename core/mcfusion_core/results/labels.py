"""A regression entry's `labels`: what the report calls its columns and coefficients."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from mcfusion_core.job.schema import Job
from mcfusion_core.text import quoted, suggestion


def labels_of(job: Job) -> dict[str, str]:
    entries = (entry for entry in job.sub_posteriors if entry.kind == "regression")
    return {name: label for entry in entries for name, label in entry.labels.items()}


def unused_labels(job: Job, parameters: Sequence[str]) -> list[str]:
    """Warnings about those whose name is nowhere in the model."""
    formulas = (x.formula for x in job.sub_posteriors if x.kind == "regression")
    texts = [*parameters, *job.analyses.columns, *formulas]
    words = dict.fromkeys(re.findall(r"[\w.]+", " ".join(texts)))
    return [
        f"`labels` names {quoted(name)}, which the model does not have; {suggestion(name, words)}."
        for name in labels_of(job)
        if not any(re.search(_as_word(re.escape(name)), text) for text in texts)
    ]


def labelled(name: str, labels: Mapping[str, str]) -> str:
    """`C(size)[T.large]:age` becomes `Tumour size: large × Age`. Without a label it stays."""
    if name in labels or not labels:
        return labels.get(name, name)
    known = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    factor = rf"\bC\((?P<factor>{known})(?:,(?:[^()]|\([^()]*\))*)?\)"
    column = _as_word(rf"(?P<column>{known})(?!\()")
    pattern = re.compile(rf"{column}|{factor}|\[T\.(?P<level>[^\]]*)\]|\[[^\]]*\]|:")

    def spelt(match: re.Match[str]) -> str:
        if key := match["column"] or match["factor"]:
            return labels[key]
        if match["level"]:
            return f": {match['level']}"
        return " × " if match[0] == ":" else f" {match[0]}"

    has_label = any(match["column"] or match["factor"] for match in pattern.finditer(name))
    return pattern.sub(spelt, name) if has_label else name


def _as_word(pattern: str) -> str:
    return rf"(?<![\w.]){pattern}(?![\w.])"
