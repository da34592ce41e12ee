"""Reading the columns of a regression."""

from collections.abc import Sequence

import pandas as pd

from mcfusion_workers.io.tables import Source
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.shards import pieces as shards
from mcfusion_workers.kinds.shards.messages import Columns, Piece


def read_pieces(
    source: Source, pieces: Sequence[Piece], model: RegressionModel
) -> tuple[list[pd.DataFrame], Sequence[str]]:
    labels = [node.key for node in model.columns if node.op == "label"]
    columns = Columns({node.key: node.value for node in model.columns}, labels, model.site_column)
    return shards.read_pieces(source, pieces, columns)
