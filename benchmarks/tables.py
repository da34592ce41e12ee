"""Every measured table. Their headlines appear in the README in this order."""

from benchmarks import (
    draws_alone,
    fit_error,
    growth,
    hard_targets,
    large_jobs,
    many_groups,
    many_rows,
    numpyro_model,
    peers,
    regressions,
    scale,
    server_memory,
    sites,
    speed,
    typed,
)
from benchmarks.publishing import Table

TABLES = (
    Table("regressions", regressions.table, regressions.headline, split_at=regressions.CHECKS_FROM),
    Table("consensus", peers.beside_consensus, peers.flights_headline),
    Table("large", large_jobs.table, large_jobs.headline),
    Table("hard", hard_targets.table),
    Table("groups", many_groups.table),
    Table("sites", sites.table),
    Table("rows", many_rows.table, many_rows.headline, page="pipelines.md"),
    Table("speed", speed.costs, speed.quartic_headline),
    Table("passes", speed.passes),
    Table("ray", speed.on_ray),
    Table("scale", scale.projection),
    Table("startup", speed.startup),
    Table("growth", growth.growth),
    Table("reach", growth.reach),
    Table("typed", typed.beside_nuts, page="likelihoods.md"),
    Table("typed-rows", typed.on_many_rows, page="likelihoods.md"),
    Table("numpyro", numpyro_model.table, page="python-models.md"),
    Table("draws", draws_alone.table, page="draws.md"),
    Table("fit-error", fit_error.table, page="draws.md"),
    Table("memory", server_memory.table, page="service.md"),
)
