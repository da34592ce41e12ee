"""Checks for tables of studies that can be read, but may not mean what they say."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice, permutations

import numpy as np

from mcfusion_core.checks import Check
from mcfusion_core.numerics.arrays import Mask, Matrix, Vector
from mcfusion_core.text import listed, quoted
from mcfusion_workers.kinds.studies.sheet import Sheet, rounding_unit
from mcfusion_workers.kinds.studies.study import StudyTable

_TOTAL_LABEL = re.compile(
    r"\W*((grand |sub-?)?totals?|overall|pooled|combined|summary|all (studies|trials))"
    r"( (effect|estimate|result)s?)?\s*([(,:\[].*)?"
    r"|.*\b((random|fixed|common)[- ]effects?|[REFC]E model|prediction interval)\b.*"
    r"|.*(I-squared|I\^?[2²] ?=|95 ?% ?CI).*",
    re.IGNORECASE,
)
# A mark, a lead-in such as `Source:`, a legend, or a run of lower-case words with no year.
_FOOTNOTE = re.compile(r"[*†‡§¹²³(]|[#\[]\D|[a-z][.)] |[^\d:]*:|.*=|\D*( [a-z]+){3}\D*$")
# Two arms with fewer events can be the same by chance.
_ENOUGH_EVENTS = 10
# What follows a year, or else a bracket, a colon or a dash: `Birch 2004b`, `HOPE (low dose)`.
_ARM_IN_LABEL = re.compile(r"(?<=\d{4})\D.*|(?:[(\[:]| [-–] )(?!.*\d{4}).*")
_DIVIDED = 0.6
_VARIANCE_HEADER = re.compile(r"(?i)(.*[\W_])?(vi?|var|varian\w*)([\W_].*)?")
_ERROR_HEADER = re.compile(r"(?i)(.*[\W_])?(sei?|sete|std\W?err\w*|standard[ _]error)([\W_].*)?")
_RATIO_HEADER = re.compile(r"\b((a|c|adj|s)?(hr|or|rr)|irr|sir|rom|ratios?|relative risks?)\b")
_LINEAR_HEADER = re.compile(
    r"\b(l(og|n)\w*|[sw]?md|rd|[bdgrz]|yi|te|beta|coef\w*|slope|diff\w*|mean|change|prop\w*|"
    r"prev\w*|cor\w*|auc|sens\w*|spec\w*|hedges|cohen\w*)\b"
)
_MISSING_CODE = re.compile(r"-?9{2,}(\.9+)?|-9")
# The log likelihood ratio at which the shape of the intervals decides the scale.
_DECISIVE = 4.0


def slips_in(sheet: Sheet, estimates: Vector, se: Vector) -> Iterator[str]:
    yield from _skipped_studies(sheet)
    yield from _counted_twice(sheet, estimates)
    yield from _wrong_scale(sheet, se)
    yield from _variance_for_error(sheet)
    yield from _missing_codes(sheet)
    yield from _errors_for_sds(sheet)


def _counted_twice(sheet: Sheet, estimates: Vector) -> Iterator[str]:
    totals = _labelled_totals(sheet, estimates) | _sums(sheet)
    if totals:
        evidence = "; ".join(f"{sheet.row(row)} {totals[row]}" for row in sorted(totals)[:6])
        yield sheet.finding(
            Check.TOTAL_ROW,
            f"{evidence}. If a row is a total, its studies count twice and the answer looks more "
            "precise than it is; delete it.",
        )
    elif "n_control" in sheet.columns:
        yield from _repeated_arms(sheet)


def _skipped_studies(sheet: Sheet) -> Iterator[str]:
    """A last study with no figures has the shape of a footnote, and the reader skips those."""
    for number, text in sorted(sheet.table.footnotes.items()):
        if _FOOTNOTE.match(text):
            return  # All that follows a note is taken for more of it.
        suspicion = (
            f"{quoted(text)} has no figures, and was skipped as a footnote. If it is a study, "
            "fill it in; if it is a note, begin it with `#`."
        )
        yield Check.SKIPPED_STUDY.finding(sheet.source.about(suspicion, number))


def _labelled_totals(sheet: Sheet, estimates: Vector) -> dict[int, str]:
    labelled = [row for row, name in enumerate(sheet.names) if _TOTAL_LABEL.fullmatch(name)]
    rest = np.delete(estimates, labelled)
    return {
        row: "is labelled like a total"
        for row in labelled
        if len(rest) > 1 and rest.min() <= estimates[row] <= rest.max()
    }


def _sums(sheet: Sheet) -> dict[int, str]:
    """Rows whose counts are the sum of all the others', or of a run just above or below."""
    if "n_control" not in sheet.columns:
        return {}
    counts, telling = _cells(sheet, "n_", "events_"), _is_telling(sheet)
    found: dict[int, str] = {}
    # Subtotals come first, and are then no part of a larger total.
    for row in np.argsort(counts.sum(axis=1)).tolist():
        studies = np.setdiff1d(np.arange(len(counts)), [row, *found])
        runs = (studies[studies < row][::-1], studies[studies > row])
        enough = len(studies) >= (2 if telling[row] else 3)
        sums = [counts[studies].sum(axis=0, keepdims=True)] if enough else []
        if telling[row] and "events_control" in sheet.columns:
            sums += [counts[run].cumsum(axis=0)[1:] for run in runs]
        if any((candidates == counts[row]).all(axis=1).any() for candidates in sums):
            found[row] = "is the sum of other rows"
    return found


def _repeated_arms(sheet: Sheet) -> Iterator[str]:
    arms = _cells(sheet, "_treated", "_control")
    seen: dict[bytes, int] = {}
    for row in np.flatnonzero(_is_telling(sheet)).tolist():
        if (first := seen.setdefault(arms[row].tobytes(), row)) != row:
            yield sheet.finding(
                Check.REPEATED_STUDY,
                f"{sheet.row(first)} and {sheet.row(row)} have the same figures. If they are one "
                "study, it counts twice; keep one row.",
            )
            return
    for shared, other in permutations(("control", "treated")):
        for first, row in islice(_sharing_an_arm(sheet, shared, other), 1):
            yield sheet.finding(
                Check.SHARED_CONTROL,
                f"{sheet.row(first)} and {sheet.row(row)} have the same {shared} arm. If they are "
                f"arms of one trial, those people count each time; combine its {other} arms.",
            )


def _sharing_an_arm(sheet: Sheet, shared: str, other: str) -> Iterator[tuple[int, int]]:
    """Counts can match by chance, so their rows must be neighbours or be named as one trial."""
    telling, of_means = _is_telling(sheet), "mean_control" in sheet.columns
    # An arm that was divided among the trial's rows, as it should be, is the smaller one.
    whole = sheet.numbers(f"n_{shared}") > _DIVIDED * sheet.numbers(f"n_{other}")
    seen: dict[tuple[bytes, str], int] = {}
    arms = _cells(sheet, f"_{shared}")
    for row, (arm, name, year) in enumerate(zip(arms, sheet.names, sheet.years, strict=True)):
        trial = _plain(_ARM_IN_LABEL.sub("", name)) + year[:4]
        first = seen.setdefault((arm.tobytes(), "" if of_means and telling[row] else trial), row)
        if first != row and whole[row] and sheet.labelled[row] | of_means:
            yield first, row
        elif shared == "control" and row and telling[row] and (arm == arms[row - 1]).all():
            yield row - 1, row


def _is_telling(sheet: Sheet) -> Mask:
    """Rows whose figures seldom match others by chance, as those of small, round trials do."""
    sizes = _cells(sheet, "n_")
    telling: Mask = (sizes % 5 > 0).any(axis=1) | (sizes.min(axis=1) > 100)
    if "events_control" in sheet.columns:
        telling &= sheet.numbers("events_control") >= _ENOUGH_EVENTS
    return telling


def _cells(sheet: Sheet, *parts: str) -> Matrix:
    """The columns whose keys start or end with one of these."""
    keys = [key for key in sheet.columns if key.startswith(parts) or key.endswith(parts)]
    return np.column_stack([sheet.numbers(key) for key in keys])


def _wrong_scale(sheet: Sheet, se: Vector) -> Iterator[str]:
    if "estimate" not in sheet.columns or sheet.entry.scale in ("linear", "log"):
        return
    shape = _log_symmetry(sheet) if "lower" in sheet.columns else 0.0
    if sheet.entry.scale == "ratio":
        if shape < -_DECISIVE:
            suspicion = (
                "these do not look like ratios, since the intervals are symmetric as they stand. "
                "If they are logs or differences, remove `scale: ratio`."
            )
            yield sheet.finding(Check.RATIO_SCALE, suspicion, "estimate")
    elif shape > -_DECISIVE and (evidence := _evidence_of_ratios(sheet, se, shape)):
        suspicion = (
            f"these look like ratios, since {evidence}, but they were pooled without taking logs. "
            "If so, add `scale: ratio`; if not, `scale: linear`."
        )
        yield sheet.finding(Check.RATIO_SCALE, suspicion, "estimate")


def _evidence_of_ratios(sheet: Sheet, se: Vector, shape: float) -> str | None:
    y = sheet.numbers("estimate")
    words = re.sub(r"[\W_\d]+", " ", sheet.columns["estimate"]).casefold()
    if shape > _DECISIVE:
        return "the intervals are symmetric in logs"
    if y.min() <= 0 or _LINEAR_HEADER.search(words):
        return None
    if _RATIO_HEADER.search(words):
        return "the column is named like one and every value is positive"
    near_one = np.mean(np.abs(np.log(y)) < 3 * se) > 0.75 and 0.6 < np.median(y) < 1 / 0.6
    if len(y) > 4 and near_one and (y > 4 * se).all():
        return "every study is far from 0 and most are near 1"
    return None


def _log_symmetry(sheet: Sheet) -> float:
    """The log likelihood ratio for the geometric mean of the intervals' ends against the middle."""
    estimate, lower, upper = columns = [sheet.numbers(x) for x in ("estimate", "lower", "upper")]
    if (lower < 0).any():
        return -np.inf
    unit = np.minimum.reduce([rounding_unit(column) for column in columns])
    middle, geometric = (lower + upper) / 2, np.sqrt(lower) * np.sqrt(upper)
    variance = unit**2 / 8 + ((middle - geometric) / 5) ** 2 + (1e-4 * (upper - lower)) ** 2
    # Heavy tails, so that one mistyped row does not decide it.
    as_is, in_logs = (np.log1p((estimate - c) ** 2 / variance / 8) for c in (middle, geometric))
    return float(4.5 * np.sum(as_is - in_logs))


def _variance_for_error(sheet: Sheet) -> Iterator[str]:
    headers = {"se": _ERROR_HEADER, "variance": _VARIANCE_HEADER}
    for key, other in permutations(headers):
        name = sheet.columns.get(key, "")
        if headers[other].fullmatch(name) and not headers[key].fullmatch(name):
            suspicion = f"it is given as `{key}`, but named like `{other}`. If so, use that key."
            yield sheet.finding(Check.VARIANCE_OR_SE, suspicion, key)


def _missing_codes(sheet: Sheet) -> Iterator[str]:
    for key in sheet.columns:
        if key == "label" or key.startswith(("n_", "events_")):
            continue
        values = sheet.numbers(key)
        coded = np.array([bool(_MISSING_CODE.fullmatch(f"{value:g}")) for value in values])
        rest = np.abs(values[~coded])
        if len(rest) > 1 and (far := coded & (np.abs(values) > 5 * rest.max())).any():
            row = int(far.argmax())
            suspicion = (
                f"{sheet.row(row)} has {values[row]:g}, which looks like a code for a missing "
                "value. If so, fill it in or delete the row."
            )
            yield sheet.finding(Check.MISSING_CODE, suspicion, key)
            return


def _errors_for_sds(sheet: Sheet) -> Iterator[str]:
    """A paper that gave standard errors has "sds" that are √n times too small."""
    if "sd_treated" not in sheet.columns or len(sheet.names) < 4:
        return
    if sheet.entry.measure == "standardised_mean_difference":
        return  # Each study may have its own instrument.
    sd = np.log(sheet.numbers("sd_treated") * sheet.numbers("sd_control")) / 2
    root = np.log(sheet.numbers("n_treated") * sheet.numbers("n_control")) / 4
    short = np.median(sd) - sd
    usual = max(np.log(3), 5 * float(np.median(np.abs(short))))
    for row in np.flatnonzero((short > usual) & (np.abs(short - root) < np.log(1.6)))[:3]:
        yield sheet.finding(
            Check.SE_AS_SD,
            f"the sds of {sheet.row(row)} are {np.exp(short[row]):.0f} times smaller than is usual "
            "here, as standard errors would be. If they are, multiply each by the square root of "
            "its arm's size.",
        )


def slips_across(tables: Sequence[StudyTable]) -> Iterator[str]:
    if repeat := next(_repeats(tables), None):
        yield Check.REPEATED_STUDY.finding(
            f"{repeat}. If these are the same people, they count each time; keep one row for each "
            "study."
        )
    measures = {table.measure for table in tables if table.measure}
    if any(measure.endswith("_ratio") for measure in measures - {"log_ratio"}):
        measures.discard("log_ratio")  # A reported ratio may be of either sort.
    if len(measures) > 1:
        yield Check.MIXED_MEASURES.finding(
            f"The entries pool different measures as one `mu`: {listed(sorted(measures))}. If that "
            "is not meant, give them all the same `measure`."
        )


def _repeats(tables: Sequence[StudyTable]) -> Iterator[str]:
    names = defaultdict(list)
    first_with: dict[tuple[float, float], int] = {}
    copies: dict[tuple[int, int], dict[tuple[float, float], str]] = defaultdict(dict)
    for number, table in enumerate(tables):
        for study in table.studies:
            if study.labelled:
                # Each table may number its own studies from 1.
                names[_plain(study.name), study.name.isdigit() and number].append(study)
            if (figures := (study.estimate, study.se)) in first_with:
                copies[first_with[figures], number][figures] = study.name
            first_with.setdefault(figures, number)
    repeated = [
        group[0].name
        for group in names.values()
        # One author may have studies of several years.
        if len(group) > max(1, len({study.year for study in group} - {""}))
    ]
    if repeated:
        yield f"The labels {listed(repeated)} appear more than once"
    for pair, copied in copies.items():
        # A few rounded figures can be the same by chance.
        if len(copied) >= max(3, min(len(tables[number].studies) for number in pair) / 2):
            yield f"{listed(copied.values())} have the same figures as earlier studies"


def _plain(label: str) -> str:
    """Equal for labels that differ only in case, spacing, punctuation or Latin accents."""
    text = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", label)).casefold()
    text = re.sub(r"\bet al\b", "", text)
    return re.sub(r"(?<!\d)[\s.,;:()\[\]*_]+|[\s.,;:()\[\]*_]+(?!\d)", "", text) or label
