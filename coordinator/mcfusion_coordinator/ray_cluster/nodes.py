"""The nodes that a driver may use: the cluster's, or its own placement group's share of them."""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import Any

import ray
from ray.util.placement_group import placement_group_table

from mcfusion_coordinator.ray_cluster.placement import RayNode


def live_nodes(group: Any = None) -> dict[str, RayNode]:
    """By id. Given a placement group, a node has only the resources of its bundles there."""
    listed = ray.nodes()  # type: ignore[no-untyped-call]
    nodes = {n["NodeID"]: RayNode(n["NodeID"], n["Resources"]) for n in listed if n["Alive"]}
    if group is None:
        return nodes
    table = placement_group_table(group)
    shares: defaultdict[str, Counter[str]] = defaultdict(Counter)
    bundles: dict[str, int] = {}
    for index, node in sorted(table["bundles_to_node_id"].items()):
        shares[node].update(table["bundles"][index])
        bundles.setdefault(node, index)
    return {id_: RayNode(id_, dict(shares[id_]), bundles[id_]) for id_ in shares if id_ in nodes}
