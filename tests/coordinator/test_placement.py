import pytest

from mcfusion_coordinator.ray_cluster.placement import (
    MOST_WORKERS,
    Policy,
    RayNode,
    assign_slots,
    unplaceable,
)
from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.parsing import parse_job

API = RayNode("api", {})
BIG, SMALL = RayNode("big", {"CPU": 3}), RayNode("small", {"CPU": 1, "site": 1})
NODES = [API, BIG, SMALL]
FORMULA = {"kind": "density", "log_density": "-x^2"}
FILE = {"kind": "draws", "data": "draws.csv"}


def dealt(*entries, nodes=NODES, workers=None):
    job = parse_job({"sub_posteriors": list(entries)})
    return [(s.node.id, *s.pins, s.has_cpu) for s in assign_slots(nodes, API, job, workers)]


def test_there_is_a_seat_for_each_cpu_dealt_round_the_nodes():
    assert [node for node, _ in dealt(FORMULA)] == ["big", "small", "big", "big"]


def test_a_large_cluster_is_capped_unless_more_workers_are_asked_for():
    nodes = [API, RayNode("huge", {"CPU": 1000})]
    assert len(dealt(FORMULA, nodes=nodes)) == MOST_WORKERS
    assert len(dealt(FORMULA, nodes=nodes, workers=1200)) == 1200


def test_every_pinned_node_has_a_seat_however_few_the_workers():
    entries = [FILE | {"resources": {name: 1}} for name in ("site", "vault")]
    nodes = [*NODES, RayNode("store", {"vault": 1})]
    expected = [("small", "site", True), ("store", "vault", False)]
    assert dealt(*entries, nodes=nodes, workers=1) == expected


def test_unpinned_files_get_a_seat_beside_the_driver_that_takes_no_other_work():
    assert dealt(FILE, workers=1) == [("big", True), ("api", False)]


def test_a_cluster_without_cpus_works_on_the_drivers_node():
    assert dealt(FORMULA, nodes=[API]) == [("api", True)]


def test_an_entry_that_asks_for_more_than_any_node_has_is_named():
    job = parse_job({"sub_posteriors": [FILE, FILE | {"name": "Oslo", "resources": {"site": 2}}]})
    field, resource = unplaceable(NODES, job)
    assert field == "sub_posteriors[1].resources"
    assert "Oslo" in resource and "site: 2" in resource


@pytest.mark.parametrize("text", ["0", "-1", "two", "1.5", "²", "9" * 30])
def test_a_bad_number_of_workers_is_refused(monkeypatch, text):
    monkeypatch.setenv("MCFUSION_WORKERS", text)
    with pytest.raises(InvalidInput, match="MCFUSION_WORKERS"):
        Policy.from_environment()
