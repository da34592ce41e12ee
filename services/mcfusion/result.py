"""What a finished job gives back. Libraries that are slow to import load on first use."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from importlib import import_module
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import JsonValue

from mcfusion.results import exports
from mcfusion.results import folder as files
from mcfusion.results.influence import ChangedEstimate, answers_without, require_influence
from mcfusion.results.provenance import job_text
from mcfusion.tracebacks import short_traceback, warn_caller
from mcfusion_core.job.schema import Job
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.results.document import Evidence, Guarantee, Summary
from mcfusion_core.text import counted, listed

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Result:
    """Draws from a product of sub-posteriors, with a record of how they were made.

    `base` is the folder at which the job's relative paths start. Given it, `save` writes a job
    file that runs from where it is saved.
    """

    def __init__(
        self, summary: Summary, draws: Matrix, job: Job | None = None, base: Path | None = None
    ) -> None:
        self.document = summary
        """Everything in `result.json`."""
        self.values = np.asarray(draws, np.float64).reshape(summary.draws, len(summary.parameters))
        """The draws as an array of shape (n, d), with columns in the order of `parameters`."""
        self.job = job
        self._base = None if base is None else base.absolute()

    @classmethod
    @short_traceback
    def load(cls, folder: str | PathLike[str]) -> Result:
        """The result that `save` or `mcfusion run` wrote."""
        return cls(*files.read(Path(folder)), base=Path(folder))

    @cached_property
    def draws(self) -> pd.DataFrame:
        """One row for each draw and one column for each parameter."""
        from mcfusion.results.frames import with_provenance

        return with_provenance(self.document, self.values, columns=self.parameters, copy=True)

    @cached_property
    def groups(self) -> pd.DataFrame:
        """Of a mixed model: one row for each group and term, which summarises its own effect."""
        from mcfusion.results.frames import with_provenance

        return with_provenance(
            self.document, exports.group_rows(self.document), columns=exports.GROUP_COLUMNS
        )

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Those of the analyses, by name, such as `describe`. Each is saved as `NAME.csv`."""
        from mcfusion.results.frames import with_provenance

        tables = self.document.tables.items()
        return {name: with_provenance(self.document, rows) for name, rows in tables}

    @property
    def parameters(self) -> list[str]:
        return list(self.document.parameters)

    @property
    def method(self) -> str:
        return self.document.method

    @property
    def guarantee(self) -> Guarantee:
        return self.document.guarantee

    @property
    def complete(self) -> bool:
        """False if the job was cancelled or ran out of time."""
        return self.document.complete

    @property
    def seed(self) -> int:
        return self.document.seed

    @property
    def warnings(self) -> list[str]:
        return self.document.warnings

    @property
    def diagnostics(self) -> dict[str, JsonValue]:
        return self.document.diagnostics

    @property
    def evidence(self) -> Evidence | None:
        """The `log` marginal likelihood and its `se`. None unless every constant is known."""
        return self.document.evidence

    def summary(self) -> pd.DataFrame:
        """One row for each parameter: mean, sd, quantiles, Monte Carlo error and effective size.

        An answer that rests on densities fitted to draws also has their error, `fit_error`.
        """
        from mcfusion.results.frames import figures_of, with_provenance

        errors = self.document.error_fields
        rows = [figures_of(one, errors) for one in self.document.parameters.values()]
        frame = with_provenance(self.document, rows, index=self.parameters, dtype=float)
        if not self.complete:
            frame.columns.name = "incomplete"
        return frame

    def ratios(self) -> pd.DataFrame:
        """The odds, rate or hazard ratios of a model that has them: their names and quantiles."""
        names = [name for name in self.parameters if name in self.document.ratios]
        frame: pd.DataFrame = np.exp(self.summary().loc[names].filter(like="%"))
        frame.insert(0, "ratio", [self.document.ratios[name] for name in names])
        return frame

    @short_traceback
    def predict(
        self,
        data: Any,
        *,
        outcome: bool = False,
        entry: int | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        reference: str | None = None,
        draws: bool = False,
    ) -> pd.DataFrame:
        """For each new row of a regression, the mean, sd and quantiles of its expected outcome.

        Args:
            data: The new rows: a data frame, named columns, or the path of a table.
            outcome: Summarise a new outcome instead, which also has the model's noise.
            entry: The position of the entry whose model to use, if the job's models differ.
            decimal: The table's decimal mark, where that is ambiguous.
            sheet: The sheet of a workbook.
            reference: Under `cox`, the row that hazards are relative to: "zero" or "means".
            draws: Return the draws instead: a row for each draw, and a column for each new row.

        Raises:
            InvalidInput: A row cannot be predicted, or this result has no design to follow.
        """
        from mcfusion.prediction.frames import as_frame
        from mcfusion.prediction.new_rows import source_of
        from mcfusion.prediction.predictor import Predictor

        predictor = Predictor(self.document, [self.values], entry)
        source = source_of(data, decimal, sheet)
        found = predictor.predict(source, outcome, reference=reference, draws=draws)
        values = np.concatenate(list(found.blocks))
        warn_caller(found.warnings)
        return as_frame(values, found.columns, found.notes, data, draws)

    @short_traceback
    def influence(self) -> pd.DataFrame:
        """The answer without each sub-posterior in turn, with a row for each parameter.

        `mean` and `sd` are without it, `shift` is the mean's move in sds of the whole answer, and
        `error` is a margin for `mean`. Estimates that are not `reliable` also issue a warning.
        """
        import pandas as pd

        found, unknown = require_influence(self.document), [np.nan] * len(ChangedEstimate._fields)
        rows = [
            (one.name, name, *estimates.get(name, unknown), one.method, one.reliable)
            for one, estimates in answers_without(self.document)
            for name in found.parameters
        ]
        warn_caller(found.warnings)
        columns = ["without", "parameter", *ChangedEstimate._fields, "method", "reliable"]
        return pd.DataFrame(rows, columns=columns)

    @short_traceback
    def plot_influence(self, parameters: str | Sequence[str] | None = None) -> Figure:
        """Forest plots of `influence`, for these parameters or for those that move most."""
        from mcfusion.report.figures import plot_influence

        names = [parameters] if isinstance(parameters, str) else parameters
        return plot_influence(self.document, names)

    @short_traceback
    def studies(self) -> pd.DataFrame:
        """A row for each study of a meta-analysis: its estimate, weight and shrunken effect."""
        from mcfusion.results.frames import study_table

        return study_table(self.document)

    @short_traceback
    def meta_analysis(self) -> pd.DataFrame:
        """The mean effect, a new study's effect and I², with the columns of `summary`."""
        from mcfusion.results.frames import overall_table

        return overall_table(self.document)

    def to_arviz(self) -> Any:
        """`InferenceData` under ArviZ 0.x. Otherwise the `xarray.DataTree` that ArviZ 1.x takes."""
        import xarray

        variables = exports.netcdf_names(self.parameters).items()
        posterior = xarray.Dataset(
            {
                variable: (("chain", "draw"), column[None].copy(), {"long_name": name})
                for (name, variable), column in zip(variables, self.values.T, strict=True)
            },
            coords={"chain": [0], "draw": np.arange(len(self.values))},
            attrs=exports.provenance(self.document),
        )
        if find_spec("arviz") and (arviz := import_module("arviz")).__version__.startswith("0."):
            return arviz.InferenceData(posterior=posterior)
        return xarray.DataTree.from_dict({"posterior": posterior})

    @short_traceback
    def plot(self, parameters: str | Sequence[str] | None = None) -> Figure:
        """The fused density over each sub-posterior's, for these parameters or for all."""
        from mcfusion.report.figures import plot_result

        names = [parameters] if isinstance(parameters, str) else parameters
        return plot_result(self.document, self.values, names)

    @short_traceback
    def save(self, folder: str | PathLike[str]) -> Path:
        """Write draws.csv, result.json, posterior.nc, report.html, job.json and any tables."""
        from mcfusion.report import render

        folder, base = Path(folder), self._base
        if self.job is not None:
            files.protect_inputs(self.job, base or Path(), folder)
        earlier, tables = files.earlier_tables(folder), files.table_files(self.document, folder)
        with files.staging(folder) as create:
            if self.job is not None:
                text = job_text(self.job, self.seed, base, folder)
                create(files.job_filename(folder, text, base)).write(text.encode())
            table = exports.FORMATS["csv"].stream(self.document, [self.values])
            create(files.DRAWS).writelines(table)
            exports.write_netcdf(self.document, [self.values], create(files.POSTERIOR))
            for name, content in tables.items():
                create(name).write(content)
            create(files.REPORT).write(render(self.document, self.values, self.job).encode())
            create(files.SUMMARY).write(self.document.model_dump_json(indent=2).encode() + b"\n")
        for path in earlier:
            if path.name not in tables:
                path.unlink(missing_ok=True)
        return folder

    def __repr__(self) -> str:
        state = "" if self.complete else "incomplete, "
        return (
            f"<Result: {state}{counted(self.document.draws, 'draw')} of "
            f"{listed(self.parameters, 6)} by {self.method}, {self.guarantee}>"
        )

    def _repr_html_(self) -> str:
        from mcfusion.report import render_brief

        return render_brief(self.document)
