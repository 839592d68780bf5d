"""Manifests against Kubernetes' schemas and the Dask operator's, with no unknown field let by."""

import copy
import subprocess
from importlib.resources import files
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml
from dask_kubernetes.operator.controller import controller
from dask_kubernetes.operator.validation import validate_cluster_name
from execution.platforms.runs import AWKWARD, Project

DEPLOY = Path(__file__).parents[2] / "deploy" / "kubernetes"
CRDS = files("dask_kubernetes") / "operator/deployment/helm/dask-kubernetes-operator/crds"
VERSION = "1.31"  # The first in which a pod failure policy is stable.
EVERY_OPTION = """
kind = "kubernetes"
image = "registry.example/team/nested-dask:1"
namespace = "risk"
max_workers = 8
cores = 4
memory = "8Gi"
secret = "aws"
image_pull_secret = "registry"
env = { AWS_REGION = "eu-west-2" }
files = ["my data.npy"]
worker_extra_args = ["--memory-limit=1GiB"]
node_selector = { pool = "spot" }
tolerations = [{ key = "spot", operator = "Exists", effect = "NoSchedule" }]
driver = { cores = 2, memory = "4Gi", node_selector = { pool = "steady" } }
"""


def strict(schema):
    """Return a CRD's schema without its nulls, and closed to fields that it does not list."""
    if isinstance(schema, list):
        return list(map(strict, schema))
    if not isinstance(schema, dict):
        return schema
    closed = {key: strict(value) for key, value in schema.items() if value is not None}
    if isinstance(schema.get("properties"), dict) and "type" in schema:
        closed.setdefault("additionalProperties", False)
    if schema.get("format") == "int-or-string":
        closed["type"] = ["integer", "string"]
    return closed


@pytest.fixture(scope="module")
def validate():
    (version,) = yaml.safe_load((CRDS / "daskcluster.yaml").read_text())["spec"]["versions"]
    schema = strict(version["schema"]["openAPIV3Schema"])

    def check(manifest):
        if manifest["kind"] != "DaskCluster":
            kubernetes_validate.validate(manifest, VERSION, strict=True)
            return
        assert manifest["apiVersion"] == f"kubernetes.dask.org/{version['name']}"
        assert manifest.keys() == {"apiVersion", "kind", "metadata", "spec"}
        jsonschema.validate({"spec": manifest["spec"]}, schema)
        validate_cluster_name(manifest["metadata"]["name"])

    return check


def by_kind(text):
    return {manifest["kind"]: manifest for manifest in yaml.safe_load_all(text)}


def kustomized(name):
    return by_kind(subprocess.check_output(["kubectl", "kustomize", DEPLOY / name]))


@pytest.fixture(scope="module", params=["base", "s3", "dry run"])
def manifests(request, tmp_path_factory):
    if request.param != "dry run":
        return kustomized(request.param)
    folder = tmp_path_factory.mktemp("project") / AWKWARD
    project = Project(folder, EVERY_OPTION, store="s3://bucket/run.zarr")
    (folder / "my data.npy").write_bytes(b"\x93NUMPY")
    return by_kind(project.submit("--dry-run").stdout)


def pods_in(manifests):
    cluster = manifests["DaskCluster"]["spec"]
    parts = manifests["Job"]["spec"]["template"], cluster["scheduler"], cluster["worker"]
    return [part["spec"] for part in parts]


def test_every_manifest_is_valid(manifests, validate):
    assert len(manifests) >= 7
    for manifest in manifests.values():
        validate(manifest)


@pytest.mark.parametrize(("kind", "pod"), [("Job", 0), ("DaskCluster", 2)])
def test_validation_would_catch_a_misspelt_field(validate, kind, pod):
    manifests = kustomized("base")
    pods_in(manifests)[pod]["containers"][0]["resources"]["limitz"] = {}
    with pytest.raises(Exception, match="limitz"):
        validate(manifests[kind])


def test_pods_are_confined_and_only_the_driver_has_credentials(manifests):
    pods = pods_in(manifests)
    for pod in pods:
        (container,) = pod["containers"]
        assert pod["securityContext"]["runAsNonRoot"]
        assert container["securityContext"]["readOnlyRootFilesystem"]
        assert container["resources"]["limits"].keys() == {"cpu", "memory"}
        assert {m["name"] for m in container["volumeMounts"]} == {v["name"] for v in pod["volumes"]}
    assert [pod["automountServiceAccountToken"] for pod in pods] == [True, False, False]
    assert not any("envFrom" in pod["containers"][0] for pod in pods[1:])
    assert all(rule["resourceNames"] for rule in manifests["Role"]["rules"])
    assert "Secret" not in manifests


def test_the_policy_and_the_service_select_the_pods_that_the_operator_makes(manifests):
    cluster = copy.deepcopy(manifests["DaskCluster"])
    name, labels, spec = cluster["metadata"]["name"], cluster["metadata"]["labels"], cluster["spec"]
    scheduler = controller.build_scheduler_deployment_spec(name, spec["scheduler"], {}, labels)
    worker = controller.build_worker_deployment_spec(
        f"{name}-default", "runs", name, "0", spec["worker"]["spec"], {}, labels
    )
    made = [
        o["spec"]["template"]["metadata"]["labels"] for o in (scheduler, worker, manifests["Job"])
    ]
    selector = manifests["NetworkPolicy"]["spec"]["podSelector"]["matchLabels"]
    assert all(selector.items() <= found.items() for found in made)
    served = spec["scheduler"]["service"]["selector"]
    assert [served.items() <= found.items() for found in made] == [True, False, False]


def test_the_base_is_what_submit_would_send(tmp_path):
    text = Project(tmp_path).command("submit", DEPLOY / "base" / "run.toml", "--dry-run").stdout
    sent = by_kind(text.replace("image: nested-dask", "image: nested-dask:latest"))
    built = kustomized("base")
    del built["PersistentVolumeClaim"]
    assert sent.pop("ConfigMap")["data"] == built.pop("ConfigMap")["data"]
    assert sent == built
