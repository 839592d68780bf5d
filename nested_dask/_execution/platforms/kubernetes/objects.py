"""All that a run needs in a namespace.

The driver is a Job, and not the operator's DaskJob, whose pod is not started again after an
eviction.
"""

import re

import yaml

from nested_dask._execution.platforms.kubernetes.api import DASK_API
from nested_dask._execution.platforms.kubernetes.cluster import PORT
from nested_dask._execution.platforms.kubernetes.pods import HTTP_PORT, Pods
from nested_dask._types import Json

_RBAC = "rbac.authorization.k8s.io"
_ENDED_FOR_GOOD = [1, 2, 3]  # The driver's exit statuses for failed, bad input and stopped.
_RESTARTS = 1000  # Enough for weeks of lost nodes. Drivers that get nowhere end sooner.
_KEPT_SECONDS = 86400  # After the job ends. Longer keeps its log, and litters the namespace.
# PyYAML leaves 1e-3, 0o17 and y bare, and Kubernetes reads them as numbers and a flag.
_MAY_BE_MISREAD = re.compile(r"[-+.0-9].*|[yYnN]")


def run_objects(pods: Pods, files: Json) -> list[Json]:
    """Return the manifests in the order of creation. ``files`` are a ConfigMap's fields."""
    name = pods.name
    binding = {
        "roleRef": {"apiGroup": _RBAC, "kind": "Role", "name": name},
        "subjects": [{"kind": "ServiceAccount", "name": name}],
    }
    return [
        _object("v1", "ConfigMap", name, files),
        _object("v1", "ServiceAccount", name, {}),
        _object(f"{_RBAC}/v1", "Role", name, {"rules": _rules(name)}),
        _object(f"{_RBAC}/v1", "RoleBinding", name, binding),
        _object("networking.k8s.io/v1", "NetworkPolicy", name, {"spec": _network_policy(name)}),
        _object(DASK_API, "DaskCluster", name, {"spec": _cluster(pods)}),
        _object("batch/v1", "Job", name, {"spec": _job(pods)}),
    ]


def tls_secret(name: str, keys: dict[str, str]) -> Json:
    secret = _object("v1", "Secret", name, {"type": "kubernetes.io/tls", "stringData": keys})
    secret["metadata"]["name"] += "-tls"
    return secret


def _labels(name: str) -> dict[str, str]:
    return {"app.kubernetes.io/name": "nested-dask", "app.kubernetes.io/instance": name}


def _object(api_version: str, kind: str, name: str, body: Json) -> Json:
    metadata = {"name": name, "labels": _labels(name)}
    return {"apiVersion": api_version, "kind": kind, "metadata": metadata, **body}


def _rules(name: str) -> list[Json]:
    """The driver may size and delete its own cluster. It cannot make or alter a pod."""
    rights = [
        ("daskworkergroups/scale", f"{name}-default", "patch"),
        ("daskclusters", name, "delete"),
    ]
    group = DASK_API.partition("/")[0]
    return [
        {"apiGroups": [group], "resources": [kind], "resourceNames": [own], "verbs": [verb]}
        for kind, own, verb in rights
    ]


def _network_policy(name: str) -> Json:
    operator = {
        "namespaceSelector": {},
        "podSelector": {"matchLabels": {"app.kubernetes.io/name": "dask-kubernetes-operator"}},
    }
    return {
        "podSelector": {"matchLabels": _labels(name)},
        "policyTypes": ["Ingress"],
        "ingress": [
            {"from": [{"podSelector": {"matchLabels": _labels(name)}}]},
            # The operator will not shrink a cluster until this port has answered, if only with 404.
            {"from": [operator], "ports": [{"protocol": "TCP", "port": HTTP_PORT}]},
        ],
    }


def _cluster(pods: Pods) -> Json:
    service = {
        "type": "ClusterIP",
        "selector": {"dask.org/cluster-name": pods.name, "dask.org/component": "scheduler"},
        "ports": [
            {"name": name, "protocol": "TCP", "port": port, "targetPort": name}
            for name, port in (("tcp-comm", PORT), ("http-dashboard", HTTP_PORT))
        ],
    }
    # The operator passes the cluster's labels on to its pods.
    return {
        "scheduler": {"spec": pods.scheduler(), "service": service},
        "worker": {"replicas": 0, "spec": pods.worker()},
    }


def _job(pods: Pods) -> Json:
    evicted = {
        "action": "Ignore",
        "onPodConditions": [{"type": "DisruptionTarget", "status": "True"}],
    }
    ended = {"action": "FailJob", "onExitCodes": {"operator": "In", "values": _ENDED_FOR_GOOD}}
    return {
        "backoffLimit": _RESTARTS,
        "podFailurePolicy": {"rules": [evicted, ended]},
        "ttlSecondsAfterFinished": _KEPT_SECONDS,
        "template": {"metadata": {"labels": _labels(pods.name)}, "spec": pods.driver()},
    }


class _Dumper(yaml.SafeDumper):  # type: ignore[misc]
    def represent_text(self, text: str) -> yaml.ScalarNode:
        style = '"' if _MAY_BE_MISREAD.fullmatch(text) else None
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_representer(str, _Dumper.represent_text)


def as_yaml(manifests: list[Json]) -> str:
    """Return the manifests as a stream of documents.

    >>> print(as_yaml([{"value": "1e-3", "port": 1}]), end="")
    value: "1e-3"
    port: 1
    """
    return str(yaml.dump_all(manifests, Dumper=_Dumper, sort_keys=False))
