"""Tests of text, such as `status == "dead"`, which put every other spelling on the other side."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence

from mcfusion_core.errors import InvalidInput
from mcfusion_core.text import counted, listed, quoted, suggestion
from mcfusion_workers.kinds.regression.formula import spelling
from mcfusion_workers.kinds.regression.formula.expressions import Expression
from mcfusion_workers.kinds.regression.owner.profile import tested_texts
from mcfusion_workers.kinds.regression.owner.rows import compared_text
from mcfusion_workers.kinds.regression.slips.factors import nested_in_sites
from mcfusion_workers.kinds.regression.slips.sites import Site, Survey


def describe(survey: Survey) -> Iterator[str]:
    """The values on each side of each test. A text that is in no row is an error."""
    tests = {node: model for model in survey.models for node in model.nodes if compared_text(node)}
    for node, model in tests.items():
        column, text = compared_text(node) or (node, "")
        counts = survey.everywhere.labels(column)
        if text not in counts:
            cure = suggestion(text, counts) if counts else "check that it holds this text"
            if survey.everywhere.numbers(column).parts and not counts:
                cure = "it holds numbers or truth values, so write the value without quotes"
            raise InvalidInput(
                f"no row has the text {quoted(text)} in {quoted(column.value)}; {cure}", model.field
            )
        others = listed(sorted(set(counts) - {text}), 30) or "no row"
        if counts.total() < sum(x.rows for x in survey.profiles if column in x.labels):
            others = "every other value"
        sides = (quoted(text), others) if node.op == "equal" else (others, quoted(text))
        yield f"{quoted(node.text)} is true for {sides[0]}, and false for {sides[1]}."


def check(survey: Survey) -> Iterator[str]:
    tested: dict[Expression, list[str]] = {}
    for model in survey.models:
        for column, texts in tested_texts(model).items():
            tested[column] = list(dict.fromkeys([*tested.get(column, ()), *texts]))
    outcomes = {column for model in survey.models for column in model.outcome.columns()}
    for column, texts in tested.items():
        counts = survey.everywhere.labels(column)
        rest = Counter({label: count for label, count in counts.items() if label not in texts})
        opening = f"The formula tests {quoted(column.value)} for {listed(texts)}"
        sides = f"The values on the other side are {listed(sorted(rest))}"
        marks = [x for x in spelling.marks_of_missing(counts, words=True) if x in rest]
        if marks:
            rows = counted(sum(rest[mark] for mark in marks), "row")
            yield (
                f"{opening}, so {listed(marks)}, in {rows}, "
                f"counts as a known value. {sides}. If it means that there is none, add "
                f"{spelling.missing_key(column.value, marks)} to the entry."
            )
        cure = 'spell it one way, or test for both, as in `(x == "a") | (x == "b")`'
        if alike := [x for x in rest if any(_may_mean(x, text, counts) for text in texts)]:
            where = [site.name for site in survey.tables if site.labels(column).keys() & alike]
            yield (
                f"{opening}, which {listed(alike)} in {', '.join(where[:3])} does not match. "
                f"{sides}. If it means the same, {cure}."
            )
            continue
        if strays := _strays(counts, [*texts, *marks]):
            yield (
                f"{opening}. It has two values in nearly every row, but also {listed(strays)}. "
                f"{sides}. If that is a slip, correct it, or list it in the entry's `missing`."
            )
        for sites in (survey.tables, survey.parts if column in outcomes else []):
            if found := _site_with_other_words(sites, column, texts, marks):
                yield (
                    f"{opening}, which no row of {found.name} has: its values are "
                    f"{listed(sorted(found.labels(column)))}. If one means the same, {cure}."
                )
                break


def _may_mean(label: str, text: str, counts: Counter[str]) -> bool:
    if spelling.folded(label) == spelling.folded(text):
        return True
    if len(counts) == 2:
        return False  # It is the only other side that there is.
    # As in `dead (cancer)` or `**dead**`, but not `not dead`.
    decorated = rf"\W*{re.escape(text)}(\W*|( ?[(,;:]| - ).*)"
    qualified = len(text) > 2 and bool(re.fullmatch(decorated, label, re.IGNORECASE))
    shortened = any(
        len(spelling.folded(short)) <= 3 and spelling.abbreviates(short, long)
        for short, long in ((label, text), (text, label))
    )
    rare = counts[label] < counts[text] / 4
    return qualified or shortened or (rare and spelling.misspells(label, text))


def _strays(counts: Counter[str], explained: list[str]) -> list[str]:
    rare = [label for label, count in counts.items() if count <= min(2, counts.total() / 50)]
    return sorted(set(rare) - set(explained)) if len(counts) - len(rare) == 2 else []


def _site_with_other_words(
    sites: Sequence[Site], column: Expression, texts: list[str], marks: list[str]
) -> Site | None:
    """One that lacks the texts, beyond chance, and has words that the sites with them lack."""
    labels = {site: found for site in sites if (found := site.labels(column))}
    having = [counts for counts in labels.values() if counts.keys() & texts]
    if not having or nested_in_sites(labels):
        return None
    known: Counter[str] = sum(having, Counter())
    share = sum(known[text] for text in texts) / known.total()
    for site, counts in labels.items():
        own_words = [
            label
            for label in counts.keys() - known.keys() - set(marks)
            if not any(spelling.in_one_series(label, text) for text in texts)
        ]
        beyond_chance = share * counts.total() >= 3 or len(own_words) == len(counts) > 1
        if own_words and counts not in having and beyond_chance:
            return site
    return None
