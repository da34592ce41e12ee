"""The deployment files pass their schemas and linters, and agree with each other."""

import re
import subprocess
import sys
import zipfile
from importlib.metadata import version
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from mcfusion.service.upload_store import FOLDER
from support.paths import ROOT

DOCKERFILE = ROOT / "deploy" / "Dockerfile"
COMPOSE = ROOT / "docker-compose.yml"
KUBERNETES = "1.33"
SITES = {"rotterdam", "gbsg"}


def tool(name, *arguments):
    done = subprocess.run(
        [Path(sys.executable).with_name(name), *arguments], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def manifests(name):
    return list(yaml.safe_load_all((ROOT / "deploy" / "kubernetes" / name).read_text()))


def test_the_compose_file_follows_the_specification():
    tool("check-jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE)


def test_each_compose_site_shares_a_closed_network_with_the_gateway_alone():
    compose = yaml.safe_load(COMPOSE.read_text())
    services = compose["services"]
    for name in SITES:
        (network,) = services[name]["networks"]
        members = {other for other in services if network in services[other].get("networks", [])}
        assert (members, compose["networks"][network]) == ({name, "gateway"}, {"internal": True})
        assert "ports" not in services[name] | services["gateway"]
        assert services[name]["environment"]["SERVER"].startswith("http://gateway:")
        assert not {"RAY_AUTH_TOKEN", "MCFUSION_TOKEN"} & set(services[name]["environment"])


def test_every_compose_node_has_a_health_check_shared_memory_and_a_token():
    services = yaml.safe_load(COMPOSE.read_text())["services"]
    for service in (services[name] for name in services.keys() - SITES - {"gateway"}):
        assert service["healthcheck"]["test"]
        assert service["shm_size"]
        assert service["environment"]["RAY_AUTH_TOKEN"].startswith("${RAY_AUTH_TOKEN:?")


def test_the_dockerfile_passes_hadolint():
    tool("hadolint", "--failure-threshold", "warning", DOCKERFILE)


def test_the_image_is_not_root_and_copies_only_what_it_is_sent():
    text = DOCKERFILE.read_text()
    assert int(re.findall(r"^USER (\d+)", text, re.MULTILINE)[-1]) > 0
    sent = DOCKERFILE.with_suffix(".dockerignore").read_text().split()
    for line in re.findall(r"^COPY ([^-].*)", text, re.MULTILINE):
        for source in line.split()[:-1]:
            assert f"!{source}" in sent
            assert (ROOT / source).exists()


def test_the_image_is_built_with_the_licence():
    assert re.search(r"^COPY .*\bLICENSE ", DOCKERFILE.read_text(), re.MULTILINE)


def test_the_ray_job_tells_kuberay_which_autoscaler_it_has():
    (job,) = manifests("../ray-job.yaml")
    assert job["spec"]["rayClusterSpec"]["autoscalerOptions"]["version"] == "v2"


@pytest.mark.parametrize("manifest", manifests("api.yaml"), ids=lambda one: one["kind"])
def test_the_api_manifests_follow_the_kubernetes_schema(manifest):
    kubernetes_validate.validate(manifest, KUBERNETES, strict=True)


@pytest.mark.parametrize("name", ["ray-cluster.yaml", "../ray-job.yaml"])
def test_the_ray_clusters_pods_follow_the_kubernetes_schema(name):
    (cluster,) = manifests(name)
    cluster["spec"] = cluster["spec"].get("rayClusterSpec", cluster["spec"])
    assert cluster["spec"]["rayVersion"].split(".")[:2] == version("ray").split(".")[:2]
    assert cluster["spec"]["authOptions"]["mode"] == "token"
    for group in [cluster["spec"]["headGroupSpec"], *cluster["spec"]["workerGroupSpecs"]]:
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "ray"}} | group["template"]
        kubernetes_validate.validate(pod, KUBERNETES, strict=True)


def test_every_file_names_the_image_of_this_release():
    files = [COMPOSE, DOCKERFILE, *(ROOT / "deploy").rglob("*.yaml")]
    tags = {
        tag for file in files for tag in re.findall(r"mcfusion(?:-jobs)?:(\d\S+)", file.read_text())
    }
    assert tags == {version("mcfusion")}


def test_the_api_is_given_the_folder_for_uploads_without_relying_on_fsgroup():
    pod = manifests("api.yaml")[0]["spec"]["template"]["spec"]
    (setup,), (api,) = pod["initContainers"], pod["containers"]
    root = next(one["value"] for one in api["env"] if one["name"] == "MCFUSION_DATA_ROOT")
    user = pod["securityContext"]["runAsUser"]
    assert f"chown {user}:{user} {root}/{FOLDER}" in setup["command"][-1]
    assert setup["volumeMounts"] == [one for one in api["volumeMounts"] if one["mountPath"] == root]
    assert "CHOWN" in setup["securityContext"]["capabilities"]["add"]


@pytest.fixture
def launcher():
    from ray.autoscaler._private.util import prepare_config

    return prepare_config(yaml.safe_load((ROOT / "deploy" / "ray-launcher.yaml").read_text()))


def test_the_launcher_config_passes_rays_own_validation_and_gives_the_head_a_key(launcher):
    from ray.autoscaler._private.util import validate_config

    validate_config(launcher)
    assert launcher["auth"]["ssh_private_key"]


def test_the_launched_head_has_an_autoscaler_that_asks_for_every_worker(launcher):
    from ray.autoscaler._private.resource_demand_scheduler import _add_min_workers_nodes
    from ray.autoscaler._private.util import with_envs

    # As `ray up` sends it, with a program that only reads Ray's setting in place of `ray start`.
    start = with_envs(launcher["head_start_ray_commands"], {"RAY_enable_autoscaler_v2": "1"})[-1]
    variables, _ = start.split("ray start")
    ask = f"{sys.executable} -c 'import ray; print(ray._config.enable_autoscaler_v2())'"
    assert subprocess.check_output(["sh", "-c", variables + ask], text=True) == "False\n"
    head, types = launcher["head_node_type"], launcher["available_node_types"]
    *_, added = _add_min_workers_nodes(
        [], {head: 1}, types, launcher["max_workers"], head, [], None
    )
    assert added == {head: len(launcher["provider"]["worker_ips"])}


def test_the_wheel_holds_every_file_of_the_packages(tmp_path):
    command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        shipped = {name for name in wheel.namelist() if ".dist-info/" not in name}
    assert shipped == {
        path.relative_to(ROOT / folder).as_posix()
        for folder in ("core", "workers", "coordinator", "services")
        for path in (ROOT / folder).glob("mcfusion*/**/*.*")
        if "__pycache__" not in path.parts
    }
