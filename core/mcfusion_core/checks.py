"""The checks for slips in a job's input. What they find is a suspicion, which a job can silence.

A finding is a warning that ends in its check's code, such as `[total-row]`, so it travels wherever
warnings do. Jobs name the codes: never change or reuse one.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from enum import StrEnum


class Check(StrEnum):
    MISSING_CODE = "missing-code"
    LABEL_SPELLING = "label-spelling"
    LEVEL_ORDER = "level-order"
    SITE_CODING = "site-coding"
    SITE_UNITS = "site-units"
    IDENTIFIER = "identifier"
    NUMBERS_AS_TEXT = "numbers-as-text"
    SINGLE_PRECISION = "single-precision"
    UNLOGGED_OFFSET = "unlogged-offset"
    CONSTANT_OUTCOME = "constant-outcome"
    TRIALS_AS_FAILURES = "trials-as-failures"
    TRIALS_AS_WEIGHTS = "trials-as-weights"
    CENSORING_FLAG = "censoring-flag"
    OUTCOME_AS_PREDICTOR = "outcome-as-predictor"
    LOGICAL_AS_NUMBER = "logical-as-number"
    SITE_NUMBERING = "site-numbering"
    REPEATED_ROWS = "repeated-rows"
    NOTHING_REMOVED = "nothing-removed"
    TOTAL_ROW = "total-row"
    REPEATED_STUDY = "repeated-study"
    SHARED_CONTROL = "shared-control"
    SKIPPED_STUDY = "skipped-study"
    RATIO_SCALE = "ratio-scale"
    VARIANCE_OR_SE = "variance-or-se"
    SE_AS_SD = "se-as-sd"
    MIXED_MEASURES = "mixed-measures"
    COMPUTED_COLUMN = "computed-column"
    UNNAMED_WEIGHTS = "unnamed-weights"
    STACKED_SITES = "stacked-sites"
    REPEATED_DRAWS = "repeated-draws"
    SWAPPED_AXES = "swapped-axes"
    WARM_UP = "warm-up"
    UNLIKE_TERMS = "unlike-terms"
    MISSING_BOUND = "missing-bound"
    PARAMETER_SPELLING = "parameter-spelling"
    NOTHING_SHARED = "nothing-shared"
    CONSTANT_AS_PARAMETER = "constant-as-parameter"
    PRIOR_IN_STUDIES = "prior-in-studies"
    PRIOR_CONFLICT = "prior-conflict"
    FAR_ZERO = "far-zero"
    OVERDISPERSION = "overdispersion"
    EXCESS_ZEROS = "excess-zeros"
    PROPORTIONAL_HAZARDS = "proportional-hazards"

    def finding(self, suspicion: str) -> str:
        return f"{suspicion} [{self}]"

    @staticmethod
    def behind(warning: str) -> Check | None:
        """None for a warning that is no finding, and so cannot be silenced."""
        return next((check for check in Check if warning.endswith(check.finding(""))), None)


def silenced(warnings: Sequence[str], silence: Collection[Check]) -> tuple[list[str], list[str]]:
    """The warnings that remain, and a note for each check whose findings were taken out."""
    checks = [Check.behind(warning) for warning in warnings]
    kept = [line for line, check in zip(warnings, checks, strict=True) if check not in silence]
    notes = [f"The job silences what the check `{x}` found." for x in set(checks) if x in silence]
    return kept, sorted(notes)
