"""The checks for slips in a job's input. What they find is a suspicion, which a job can silence.

A finding is a warning that ends in its check's code, such as `[total-row]`, so it travels wherever
warnings do. Jobs name the codes: never change or reuse one.
"""

from __future__ import annotations

from enum import StrEnum


class Check(StrEnum):
    MISSING_CODE = "missing-code"
    LABEL_SPELLING = "label-spelling"
    SITE_CODING = "site-coding"
    SITE_UNITS = "site-units"
    IDENTIFIER = "identifier"
    NUMBERS_AS_TEXT = "numbers-as-text"
    UNLOGGED_OFFSET = "unlogged-offset"
    CONSTANT_OUTCOME = "constant-outcome"
    TRIALS_AS_FAILURES = "trials-as-failures"
    REPEATED_ROWS = "repeated-rows"

    def finding(self, suspicion: str) -> str:
        return f"{suspicion} [{self}]"
