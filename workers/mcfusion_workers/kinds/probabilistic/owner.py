"""An owner's side of loading: from a table, through the user's function, to a sub-posterior."""

from __future__ import annotations

import hashlib
import math
import zlib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mcfusion_core.costs import Work
from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.job.entries import ProbabilisticEntry
from mcfusion_core.limits import MAX_PARAMETERS
from mcfusion_core.model.subposterior import Description, describe
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.numerics.space import Space
from mcfusion_core.text import listed, shown
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.tables.categories import stored_order
from mcfusion_workers.kinds.probabilistic.adapters import program_of
from mcfusion_workers.kinds.probabilistic.messages import (
    Built,
    ModelOwner,
    Outline,
    Probe,
    SharePriors,
)
from mcfusion_workers.kinds.probabilistic.naming import Naming
from mcfusion_workers.kinds.probabilistic.program import Program
from mcfusion_workers.kinds.probabilistic.table_model import TableModel, in_blocks
from mcfusion_workers.kinds.python.wrapper import blaming
from mcfusion_workers.kinds.shards.messages import Columns
from mcfusion_workers.kinds.shards.owner import PieceOwner

ALL_COLUMNS = Columns({}, others=True)
# How far each probe lies from zero, on the unconstrained scale.
_PROBE_SCALES = np.geomspace(0.1, 4, 8)
# The cost of a user's model is unknown, so each row and parameter is charged as this many rows.
_NOMINAL_ROWS = 3
_DEPENDS_ON_SHARDS = (
    "The model's log likelihood is not a sum over rows, so the answer depends on `shards`. Centre, "
    "scale and number the levels with fixed values; or if the rows depend on each other, remove "
    "`shards`."
)


class ModelShard(PieceOwner, ModelOwner):
    def assign(self, index: int, entry: ProbabilisticEntry, access: Access) -> None:
        """Its model comes from the job that made it, and never from a request."""
        self._index, self._entry, self._access = index, entry, access
        self._path = f"sub_posteriors[{index}]"
        # With `split_by` its name is `column=value`.
        self._naming = Naming(entry.local, self.piece.name.removeprefix(f"{entry.split_by}="))

    def outline(self) -> Outline:
        read, entry, name = self.take_frame(ALL_COLUMNS), self._entry, self.piece.name
        if not len(read):
            raise self.source.fault(f"has no rows for {shown(name)}; leave it out")
        frame = _as_pandas_would_read(read)
        self._rows, self._warnings = len(frame), read.attrs.get("warnings", ())
        self._program = program_of(self._path, entry, self._access, name, frame)
        structure = self._program.structure
        self._spaces = {one.name: self._naming.space(one) for one in structure.variables}
        self._transformed = [one.name for one in structure.variables if one.bounds is None]
        self._probe(self._reportable())
        self._check_missing(frame)
        if self.piece.share[0] == 0 and self.piece.share[1] > 1 and not self._adds_up(frame):
            self._warnings = [*self._warnings, _DEPENDS_ON_SHARDS]
        rows = pd.util.hash_pandas_object(frame, index=False).to_numpy().tobytes()
        self._digest = hashlib.sha256(rows).hexdigest()
        terms = {x: Probe((), self._probed[:, k]) for k, x in enumerate(structure.terms)}
        for one in structure.variables:
            ends = np.ravel(self._spaces[one.name].bounds)
            terms[one.name] = Probe(one.shape, np.append(terms[one.name].values, ends))
        computed = {
            x: Probe(structure.computed[x], self._probed[:, positions].ravel())
            for x, positions in self._positions.items()
        }
        return Outline(
            name,
            self._naming.table,
            self._digest,
            priors={x: terms[x] for x in self._priors if x not in entry.local},
            observed={x: terms[x] for x in structure.observed if x not in entry.factors},
            computed={x: computed[x] for x in computed if x not in entry.local},
            of_rows=self._sized_by_rows(frame),
            local={x: computed[x] for x in computed if x in entry.local},
            transformed=[x for x in self._transformed if x not in entry.local],
            deterministic=[
                x for x in structure.computed if x not in (*self._transformed, *entry.local)
            ],
        )

    def build(self, request: SharePriors) -> Built:
        structure, entry = self._program.structure, self._entry
        columns = self._columns(
            [x for x in self._positions if x in (*request.reported, *entry.local)]
        )
        shared = [x for x in self._priors if x not in entry.local]
        weights = [1 / request.holders[x] if x in shared else 1.0 for x in structure.terms]
        priors = [structure.terms.index(name) for name in self._priors]
        self.likelihood = model = TableModel(
            self._description(),
            self._program,
            np.array(weights),
            np.array(priors),
            np.array([*columns.values()], dtype=int),
        )
        # Nothing says what a further term leaves of the prior's integral.
        untouched = len(priors) == len(structure.variables)
        supports = {
            name: ends if one.normalised and untouched else None
            for one in structure.variables
            for name, ends in zip(
                self._spaces[one.name].names, self._spaces[one.name].bounds, strict=True
            )
        }
        return Built(describe(model), list(columns), supports)

    @property
    def _priors(self) -> list[str]:
        added = [name for name, role in self._entry.factors.items() if role == "prior"]
        return [*self._spaces, *added]

    def _reportable(self) -> list[str]:
        """A deterministic variable with a value for each row is left out, unless it is `local`."""
        return [
            name
            for name, shape in self._program.structure.computed.items()
            if name in (*self._transformed, *self._entry.local)
            or (self._rows not in shape and math.prod(shape) <= MAX_PARAMETERS)
        ]

    def _sized_by_rows(self, frame: pd.DataFrame) -> list[str]:
        """A size may equal the number of rows by chance, so the model is tried on one more."""
        shared = [x for x in self._program.structure.variables if x.name not in self._entry.local]
        if not (shapes := {x.name: x.shape for x in shared if self._rows in x.shape}):
            return []
        longer = self._program_on(pd.concat([frame, frame[-1:]]))
        variables = longer.structure.variables if longer else []
        return [x.name for x in variables if shapes.get(x.name, x.shape) != x.shape]

    def _adds_up(self, frame: pd.DataFrame) -> bool:
        """Whether its halves' log likelihoods add up to its own, as far as they can be compared."""
        structure, middle = self._program.structure, len(frame) // 2
        terms = [k for k, name in enumerate(structure.terms) if name not in self._priors]
        whole = gaps = self._probed[:, terms].sum(1)
        for rows in frame[:middle], frame[middle:]:
            half = self._program_on(rows) if len(rows) else None
            if half is None or half.structure.layout != structure.layout:
                return True
            gaps = gaps - self._at_probes(half, [])[:, terms].sum(1)
        # A constant gap would leave the posterior as it is.
        known = np.isfinite(gaps)
        tolerances = 1e-6 * (1 + np.abs(whole[known]))
        lowest, highest = gaps[known] - tolerances, gaps[known] + tolerances
        return bool(lowest.max(initial=-np.inf) <= highest.min(initial=np.inf))

    def _program_on(self, rows: pd.DataFrame) -> Program | None:
        """None if the model cannot take other rows than its table's."""
        frame = rows.reset_index(drop=True)
        try:
            return program_of(self._path, self._entry, self._access, self.piece.name, frame)
        except FusionError:
            return None

    def _probe(self, computed: Sequence[str]) -> None:
        """Compiles the model, and evaluates it where every other table's is evaluated."""
        structure, spaces = self._program.structure, self._spaces.values()
        if (count := sum(space.dimension for space in spaces)) > MAX_PARAMETERS:
            raise InvalidInput(
                f"it has {count:,} parameters; keep at most {MAX_PARAMETERS}", f"{self._path}.model"
            )
        self._positions, first = {}, len(structure.terms)
        for name in computed:
            self._positions[name] = range(
                first, first := first + math.prod(structure.computed[name])
            )
        self._probed = self._at_probes(self._program, computed)

    def _at_probes(self, program: Program, computed: Sequence[str]) -> Matrix:
        points = np.hstack([_probe_points(space) for space in self._spaces.values()])
        width = len(program.structure.terms) + sum(len(self._positions[x]) for x in computed)
        with blaming(f"compiling the model on {shown(self.piece.name)}", f"{self._path}.model"):
            program.compile(computed)
            return in_blocks(program.evaluate, program.block, points, width)

    def _check_missing(self, frame: pd.DataFrame) -> None:
        terms = self._probed[:, : len(self._program.structure.terms)]
        gaps = frame.columns[frame.isna().any()]
        if len(gaps) and np.isnan(terms).any(1).all():
            raise self.source.fault(
                f"the model's density is undefined, and there are empty cells in {listed(gaps)}; "
                "drop those rows in the model, as with `table.dropna()`"
            )

    def _columns(self, computed: Sequence[str]) -> dict[str, int]:
        """Each one's position among the outputs. Elements that a support fixes are left out."""
        columns = {}
        for name in computed:
            elements = self._naming.elements(name, self._program.structure.computed[name])
            for element, position in zip(elements, self._positions[name], strict=True):
                values = self._probed[:, position]
                if name not in self._transformed or not np.allclose(values, values[0], 1e-12, 0):
                    columns[element] = position
        return columns

    def _description(self) -> Description:
        bounds, start = dict[str, tuple[float, float]](), dict[str, float]()
        for one in self._program.structure.variables:
            space, typical = self._spaces[one.name], np.broadcast_to(one.start, one.shape).ravel()
            bounds.update(zip(space.names, space.bounds, strict=True))
            # Equal values of a hierarchy's positive effects would be in the neck of its funnel.
            nudges = space.unconstrain(_probe_points(space)[:1]) * np.isfinite(space.bounds).any(1)
            nudged = space.constrain(space.unconstrain(typical[None]) + nudges)[0]
            start.update(zip(space.names, nudged.tolist(), strict=True))
        return Description(
            name=self.piece.name,
            entry=self._index,
            kind=self._entry.kind,
            parameters=tuple(bounds),
            bounds=bounds,
            start={name: at for name, at in start.items() if math.isfinite(at)},
            roles={x: "latent" for name in self._transformed for x in self._spaces[name].names},
            best_guarantee="consistent",
            log_constant=0.0,
            rows=self._rows,
            size=self._rows,
            work=Work(rows=_NOMINAL_ROWS * (self._rows + len(bounds))),
            digest=self._digest,
            notes=tuple(self.notes),
            warnings=tuple(self._warnings),
        )


def _probe_points(space: Space) -> Matrix:
    generators = (np.random.default_rng(zlib.crc32(name.encode())) for name in space.names)
    normals = np.reshape(
        [x.standard_normal(len(_PROBE_SCALES)) for x in generators], (-1, len(_PROBE_SCALES))
    )
    return space.constrain((normals * _PROBE_SCALES).T)


def _as_pandas_would_read(frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({name: _plain(frame[name].reset_index(drop=True)) for name in frame})


def _plain(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        # Levels that were merely found in one table would have other codes in the next.
        return column if stored_order(column.array) else column.astype(object)
    if column.isna().any():
        return column.astype(float)
    if isinstance(column.dtype, pd.BooleanDtype):
        return column.astype(bool)
    is_whole = ((column % 1 == 0) & (column.abs() < 2**31)).all()
    return column.astype(np.int64) if is_whole else column
