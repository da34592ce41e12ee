"""Every measured table. Their headlines appear in the README in this order."""

from benchmarks import (
    draws_alone,
    fit_error,
    growth,
    hard_targets,
    many_rows,
    mixed,
    peers,
    scale,
    server_memory,
    speed,
    survival,
)
from benchmarks.publishing import Table

TABLES = (
    Table("peers", peers.beside_us, peers.flights_headline),
    Table("mixed", mixed.beside_nuts, mixed.headline),
    Table("groups", mixed.many_groups),
    Table("survival", survival.beside_nuts, survival.headline),
    Table("hard", hard_targets.beside_nuts),
    Table("big", growth.big_data, growth.big_data_headline),
    Table("rows", many_rows.table, many_rows.headline, page="pipelines.md"),
    Table("speed", speed.costs, speed.quartic_headline),
    Table("passes", speed.passes),
    Table("ray", speed.on_ray),
    Table("scale", scale.projection),
    Table("startup", speed.startup),
    Table("growth", growth.growth),
    Table("reach", growth.reach),
    Table("draws", draws_alone.table, page="draws.md"),
    Table("fit-error", fit_error.table, page="draws.md"),
    Table("memory", server_memory.table, page="service.md"),
)
