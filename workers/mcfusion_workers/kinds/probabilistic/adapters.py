"""From an entry and a table to a `Program`. A library is imported only where a model runs."""

from __future__ import annotations

from importlib import import_module

import pandas as pd

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.entries import ProbabilisticEntry
from mcfusion_core.text import listed, quoted, shown, suggestion
from mcfusion_workers.io.access import Access
from mcfusion_workers.kinds.probabilistic.program import Program, Structure
from mcfusion_workers.kinds.python.importing import find_function
from mcfusion_workers.kinds.python.wrapper import blaming


def program_of(
    path: str, entry: ProbabilisticEntry, access: Access, table: str, frame: pd.DataFrame
) -> Program:
    field = f"{path}.model"
    try:
        library = import_module(f"{__package__}.{entry.kind}_adapter")
    except ImportError as error:
        raise InvalidInput(
            f"{quoted(entry.kind)} cannot be imported ({shown(error, 200)}); run "
            f"`pip install 'mcfusion[{entry.kind}]'` wherever the tables are read",
            f"{path}.kind",
        ) from error
    # The module may make arrays as it is imported.
    with library.double_precision():
        function = find_function(entry.model, access, field)
    if not callable(function):
        raise InvalidInput(
            f"is a {type(function).__name__}; give a function of one table's data frame", field
        )
    with blaming(f"calling the model on {shown(table)}", field):
        program: Program = library.Adapter(function, frame)
    _check_supported(program.structure, field)
    _check_roles(program.structure, path, entry)
    return program


def _check_supported(structure: Structure, field: str) -> None:
    if structure.unsupported:
        raise InvalidInput(structure.unsupported[0], field)
    if structure.discrete:
        raise InvalidInput(
            f"its discrete latent variables ({listed(structure.discrete)}) cannot be sampled; "
            "sum them out, as a mixture distribution does, or give them observed values",
            field,
        )
    if not structure.variables:
        raise InvalidInput("it has no latent variable; give its parameters priors", field)


def _check_roles(structure: Structure, path: str, entry: ProbabilisticEntry) -> None:
    variables = [one.name for one in structure.variables]
    terms = [*structure.factors, *structure.observed]
    for key, given, known in (
        ("local", entry.local, [*variables, *structure.computed, *structure.factors]),
        ("factors", entry.factors, terms),
    ):
        if unknown := [name for name in given if name not in known]:
            cure = suggestion(unknown[0], known) if known else "remove it"
            raise InvalidInput(
                f"the model has no {quoted(unknown[0])} that can be listed here; {cure}",
                f"{path}.{key}",
            )
    if unstated := [name for name in structure.factors if name not in entry.factors]:
        raise InvalidInput(
            f"the model adds {quoted(unstated[0])} to its log density, which may be a prior that "
            "counts once or a likelihood that counts for each table; say which, as in "
            f"`factors: {{{shown(unstated[0])}: prior}}` or `likelihood`",
            f"{path}.factors",
        )
    # Both libraries turn an outcome's empty cells into a latent variable with this name.
    if imputed := [x for x in variables if x.endswith("_unobserved") and x not in entry.local]:
        raise InvalidInput(
            f"{quoted(imputed[0])} stands for one table's missing values, and cannot be shared; "
            "drop those rows in the model, as with `table.dropna()`",
            f"{path}.model",
        )
    if not (structure.observed or "likelihood" in entry.factors.values()):
        raise InvalidInput(
            "it observes nothing, so the table would be ignored; give the outcome its column",
            f"{path}.model",
        )
