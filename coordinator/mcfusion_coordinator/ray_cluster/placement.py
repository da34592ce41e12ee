"""Which nodes a job's workers run on."""

from __future__ import annotations

import itertools
import math
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.entries import ClosedFormEntry
from mcfusion_core.job.schema import Job
from mcfusion_core.runtime.executor import Resources
from mcfusion_core.text import listed, quoted
from mcfusion_workers.runtime.handle import satisfies

MOST_WORKERS = 64
"""The default limit for one job: each takes memory and seconds to start, however small the job."""


@dataclass(frozen=True)
class Policy:
    workers: int | None = None
    """For each job. By default one for each CPU of the cluster."""
    placement_seconds: float = 60.0
    """Seconds to wait for a node that an entry is pinned to."""
    idle_seconds: float = 300.0
    """After this long with no job, warm workers on other nodes end, so that those nodes can go."""

    @classmethod
    def from_environment(cls) -> Self:
        return cls(
            _setting("MCFUSION_WORKERS"),
            _setting("MCFUSION_PLACEMENT_SECONDS") or cls.placement_seconds,
            _setting("MCFUSION_IDLE_SECONDS") or cls.idle_seconds,
        )


@dataclass(frozen=True)
class RayNode:
    id: str
    resources: Resources
    bundle: int | None = None
    """In a placement group, the index of one of its bundles on this node."""

    @property
    def cpus(self) -> int:
        return math.ceil(self.resources.get("CPU", 0))


@dataclass(frozen=True)
class Slot:
    """The place for one worker."""

    node: RayNode
    pins: frozenset[str] = frozenset()
    """The resources that entries of the job ask of this node."""
    has_cpu: bool = True


def assign_slots(
    nodes: Sequence[RayNode], home: RayNode, job: Job | None, workers: int | None
) -> list[Slot]:
    """A slot for each worker of a job, spread round-robin over the nodes' CPUs.

    A node that holds the job's files gets an extra slot if it would otherwise have none.

    Args:
        nodes: The live nodes.
        home: The driver's node, where the files of unpinned entries are.
        job: None when actors are started ahead of any job.
        workers: How many to spread. By default one for each CPU, up to `MOST_WORKERS`.
    """
    entries = job.sub_posteriors if job else []
    pins = _distinct_pins(job) if job else []

    def slot(node: RayNode, has_cpu: bool) -> Slot:
        met = (name for pin in pins if satisfies(node.resources, pin) for name in pin)
        return Slot(node, frozenset(met), has_cpu)

    ranked = sorted(nodes, key=lambda node: (not slot(node, True).pins, node != home, node.id))
    rounds = range(max(node.cpus for node in ranked))
    cpus = [node for turn in rounds for node in ranked if turn < node.cpus] or [home]
    spread = itertools.islice(itertools.cycle(cpus), workers or min(len(cpus), MOST_WORKERS))
    chosen = [slot(node, True) for node in spread]
    for pin in pins:
        if not any(satisfies(taken.node.resources, pin) for taken in chosen):
            node = next(node for node in ranked if satisfies(node.resources, pin))
            chosen.append(slot(node, node.cpus > 0))
    may_read = any(not e.resources and not isinstance(e, ClosedFormEntry) for e in entries)
    if may_read and all(taken.node != home for taken in chosen):
        chosen.append(slot(home, False))
    return chosen


def cpus_used(slots: Sequence[Slot]) -> int:
    """Workers beyond a node's CPUs only share them."""
    workers = Counter(slot.node.id for slot in slots if slot.has_cpu)
    cpus = {slot.node.id: slot.node.cpus for slot in slots}
    return max(1, sum(min(count, cpus[node]) for node, count in workers.items()))


def unplaceable(nodes: Sequence[RayNode], job: Job) -> tuple[str, str] | None:
    """The field of the first entry that no node can take, and what it is waiting for."""
    for index, entry in enumerate(job.sub_posteriors):
        if not any(satisfies(node.resources, entry.resources) for node in nodes):
            wanted = listed(f"{name}: {amount:g}" for name, amount in entry.resources.items())
            owner = quoted(entry.name) if entry.name else f"entry {index}"
            return f"sub_posteriors[{index}].resources", f"the resource {wanted} that {owner} needs"
    return None


def unmet_pins(nodes: Sequence[RayNode], job: Job) -> list[Resources]:
    pins = _distinct_pins(job)
    return [pin for pin in pins if not any(satisfies(node.resources, pin) for node in nodes)]


def _distinct_pins(job: Job) -> list[Resources]:
    pins = (entry.resources for entry in job.sub_posteriors if entry.resources)
    return list({frozenset(pin.items()): pin for pin in pins}.values())


def _setting(name: str) -> int | None:
    text = os.environ.get(name, "").strip()
    if not text:
        return None
    if not (text.isascii() and text.isdigit() and 0 < int(text[:9]) <= 100_000):
        raise InvalidInput(f"must be a whole number from 1 to 100,000, not {quoted(text)}", name)
    return int(text)
