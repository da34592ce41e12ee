"""A study in plain words, for the person who must approve it."""

from __future__ import annotations

import json

from mcfusion.site.policy import Policy
from mcfusion.site.requests import RELEASES, Kind, Release
from mcfusion.site.rules import Refused
from mcfusion.site.terms import Terms
from mcfusion_core.limits import MAX_EXPRESSION_LENGTH
from mcfusion_core.numerics.space import WHOLE_LINE
from mcfusion_core.text import counted, shown

# The keys of an entry that have lines of their own, or say nothing of the rows.
_TOLD = {"kind", "family", "formula", "log_likelihood", "define", "sites", "table"}


def outline(terms: Terms) -> dict[str, str]:
    """By heading. Nothing is cut short, since what is hidden cannot be approved."""
    study, entry = terms.study, terms.entry
    others = [site for site in study.sites if site != terms.policy.site]
    others += ["data that the analyst holds"] if study.other_entries else []
    settings = {key: value for key, value in study.entry.items() if key not in _TOLD}
    analyses = study.analyses.model_dump(mode="json", exclude_defaults=True)
    columns = terms.columns
    if entry.kind == "regression" and entry.site_column:
        columns.append(f"{entry.site_column} (or this site's name, if there is no such column)")
    lines = {
        "Study": f"{study.title} ({study.id})",
        "Table": str(entry.table),
        **{key: " ".join(text.split()) for key, text in _model(terms).items()},
        "Settings": json.dumps(settings, ensure_ascii=False) if settings else "none",
        "Analyses": json.dumps(analyses, ensure_ascii=False) if analyses else "none",
        "Columns": ", ".join(columns),
        "Other sites": ", ".join(others) or "none, so the result is this site's own",
        "Budget": f"up to {counted(study.rounds, 'round')} of questions, and "
        f"{counted(study.points, 'point')} (trial values of the model's coefficients)",
    }
    return {key: shown(text, len(text) + MAX_EXPRESSION_LENGTH) for key, text in lines.items()}


def _model(terms: Terms) -> dict[str, str]:
    if (entry := terms.entry).kind == "regression":
        return {"Model": f"{entry.family} regression, {entry.formula}"}
    bounds = dict(terms.typed.parameters)
    parameters = (
        name if bounds[name] == WHOLE_LINE else "{} (from {:g} to {:g})".format(name, *bounds[name])
        for name in terms.typed.row.parameters
    )
    defined = "; ".join(f"{name} = {text}" for name, text in entry.define.items())
    return {
        "Model": f"each row's log likelihood is {entry.log_likelihood}",
        **({"Where": defined} if defined else {}),
        "Parameters": ", ".join(parameters),
    }


def release_under(policy: Policy, kind: Kind) -> Release:
    """With the site's own figures in place of the names of its rules."""
    title, words = RELEASES[kind]
    figures = {
        "`min_rows`": str(policy.min_rows),
        "`min_cell`": str(policy.min_cell),
        "`max_leverage`": f"{100 * policy.max_leverage:g}%",
    }
    for rule, figure in figures.items():
        words = words.replace(rule, figure)
    return Release(title, words)


def account(terms: Terms) -> str:
    policy = terms.policy
    try:
        lines = [f"{heading + ':':13}{text}" for heading, text in outline(terms).items()]
        lines += ["", "What will leave, if you approve:"]
        for kind, times in terms.allowance.items():
            title, words = release_under(policy, kind)
            lines.append(f"- {title}{f' (up to {times} times)' if times > 1 else ''}. {words}")
        lines += [
            "",
            f"No row leaves. Your policy has min_rows {policy.min_rows}, min_cell "
            f"{policy.min_cell} and max_leverage {policy.max_leverage:g}, and a request that "
            "breaks a rule is refused.",
        ]
    except Refused as refused:
        return f"Study {terms.study.id} will be refused, by the rule {refused.refusal}."
    try:
        terms.check()
    except Refused as refused:
        lines.append(f"Even if you approve, it will be refused by the rule {refused.refusal}.")
    return "\n".join(lines)
