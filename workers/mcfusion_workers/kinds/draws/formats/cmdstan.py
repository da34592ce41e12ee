"""CmdStan's CSV: a table among `#` lines, which say what its rows are."""

from __future__ import annotations

import math
import re

from mcfusion_core.text import counted, quoted
from mcfusion_workers.io.tables.delimited import Delimited
from mcfusion_workers.kinds.draws.chains import canonical, indexed

# A spreadsheet's error, such as #DIV/0!, starts a row of draws and not a comment.
_COMMENT = re.compile(rb'[ \t"]*#(?![A-Z/0]+[!?]|N/A)')
_SETTING = re.compile(rb'[ \t"]*#\s*(\w+)\s*=\s*(\w+)')
_HEADER = re.compile(rb"lp__", re.IGNORECASE)
_BLANK = b' \t,;|"'
_APPROXIMATIONS = ("variational", "pathfinder", "laplace")


def bracketed(name: str) -> str:
    """`Z.2.1` is `Z[2,1]`."""
    if match := re.fullmatch(r"(.+?)((?:\.[0-9]+)+)", name):
        return indexed(match[1], match[2].split(".")[1:])
    return canonical(name)


class StanText(Delimited):
    """Lines that are not draws are emptied, so that the rest keep their numbers.

    Text that is not Stan's passes through untouched.
    """

    approximation: str | None = None
    from_stan = False

    def _utf8(self) -> bytes:
        raw = super()._utf8()
        if not re.search(rb'(?:^|[\r\n])[ \t"]*#\s*(stan_version_major|method)\s*=', raw[: 2**16]):
            return raw
        lines, self.from_stan = raw.splitlines(), True
        comments = {i for i, line in enumerate(lines) if _COMMENT.match(line)}
        settings: dict[str, str] = {}
        for match in filter(None, (_SETTING.match(lines[i]) for i in sorted(comments))):
            settings.setdefault(match[1].decode(), match[2].decode().lower())
        method = settings.get("method", "sample")
        if method not in ("sample", "sampling", *_APPROXIMATIONS):
            raise self.source.fault(
                f"is output of Stan's method {quoted(method)}, which holds no posterior draws; "
                "run the method `sample`"
            )
        filled = [i for i, line in enumerate(lines) if i not in comments and line.strip(_BLANK)]
        headers = [i for i in filled if _HEADER.search(lines[i])]
        if len(headers) > 1:
            raise self.source.fault("joins several chains; list their files", headers[1] + 1)
        rows = [i for i in filled if i > headers[0]] if headers else filled[1:]
        if method in _APPROXIMATIONS:
            self.approximation, skipped = method, int(method == "variational")
            if skipped:
                self.note("the first row is the approximation's mean, and was left out")
        else:
            ends = [i for i in comments if b"Adaptation terminated" in lines[i]]
            skipped = sum(i < min(ends) for i in rows) if ends else self._warm_up(settings)
            if skipped:
                self.note(f"{counted(skipped, 'row')} of warm-up were left out")
        for i in (*comments, *rows[:skipped]):
            lines[i] = b""
        return b"\n".join(lines) + b"\n"

    def _warm_up(self, settings: dict[str, str]) -> int:
        """The saved rows of a run that did not adapt, or that stopped before it had."""
        saved = settings.get("save_warmup") in ("1", "true")
        if not saved or settings.get("algorithm") == "fixed_param":
            return 0
        count, thin = (
            settings.get("num_warmup", settings.get("warmup", "")),
            settings.get("thin", "1"),
        )
        if not (count.isdecimal() and thin.isdecimal() and int(thin)):
            raise self.source.fault("does not say where its warm-up ends; give the whole file")
        return math.ceil(int(count) / int(thin))
