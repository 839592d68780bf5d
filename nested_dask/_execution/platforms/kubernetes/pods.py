"""The pods of a run's driver, scheduler and workers. None is root, or writes to its image."""

from dataclasses import dataclass
from pathlib import PurePosixPath

from nested_dask._execution.platforms import tls
from nested_dask._execution.platforms.cluster import WORKER_ENVIRONMENT, WORKER_FLAGS
from nested_dask._execution.platforms.kubernetes.cluster import KEYS_FOLDER, PORT, scheduler_address
from nested_dask._execution.platforms.kubernetes.files import RUN_FILE
from nested_dask._types import Json

NAME_VARIABLE = "NESTED_DASK_CLUSTER"
HTTP_PORT = 8787

_FILES_FOLDER = "/run/nested-dask/files"
_USER = 10001  # As in deploy/Dockerfile.
_DEFAULT_SIZE = {"cores": 1, "memory": "2Gi"}  # More suits larger models, and fits fewer nodes.
_PLACING = {"node_selector": "nodeSelector", "tolerations": "tolerations"}


@dataclass(frozen=True)
class Pods:
    """``settings`` is the run file's cluster table, and ``items`` lay out the ConfigMap."""

    name: str
    settings: Json
    store: str
    items: list[Json]

    def driver(self) -> Json:
        command = ["nested-dask", "submit", "--here", f"{_FILES_FOLDER}/{RUN_FILE}"]
        own = self.settings.get("driver", {})
        pod = self._pod("driver", command, own, {NAME_VARIABLE: self.name})
        self._mount_user_files(pod)
        # Only the driver touches the store, so only it has the volume and the credentials.
        if claim := self.settings.get("volume"):
            volume = {"persistentVolumeClaim": {"claimName": claim}}
            _mount(pod, "store", volume, str(PurePosixPath(self.store).parent), read_only=False)
        if secret := self.settings.get("secret"):
            pod["containers"][0]["envFrom"] = [{"secretRef": {"name": secret}}]
        return pod | {
            "serviceAccountName": self.name,
            "automountServiceAccountToken": True,
            "restartPolicy": "Never",
            "terminationGracePeriodSeconds": 60,
        }

    def scheduler(self) -> Json:
        command = ["dask", "scheduler", "--host=$(POD_IP)", f"--port={PORT}", "--no-dashboard"]
        command += [f"--dashboard-address=$(POD_IP):{HTTP_PORT}", *tls.flags_for(KEYS_FOLDER)]
        # The driver retries a task whose worker is lost, and looks for the cause.
        environment = tls.ENVIRONMENT | {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
        pod = self._pod("scheduler", command, self.settings.get("driver", {}), environment)
        container = pod["containers"][0]
        container["env"] += [
            {"name": "POD_IP", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}
        ]
        container["ports"] = [
            {"name": "tcp-comm", "containerPort": PORT},
            {"name": "http-dashboard", "containerPort": HTTP_PORT},
        ]
        return pod

    def worker(self) -> Json:
        cores = (_DEFAULT_SIZE | self.settings)["cores"]
        command = ["dask", "worker", scheduler_address(self.name), "--name=$(DASK_WORKER_NAME)"]
        command += [f"--nworkers={cores}", "--nthreads=1", "--death-timeout=300"]
        command += [*WORKER_FLAGS, *tls.flags_for(KEYS_FOLDER)]
        command += map(literal, self.settings.get("worker_extra_args", ()))
        pod = self._pod("worker", command, self.settings, WORKER_ENVIRONMENT)
        self._mount_user_files(pod)
        return pod

    def _pod(self, role: str, command: list[str], own: Json, environment: dict[str, str]) -> Json:
        sized = _DEFAULT_SIZE | own
        resources = {"cpu": str(sized["cores"]), "memory": sized["memory"]}
        variables = {"HOME": "/tmp", **environment, **self.settings.get("env", {})}
        container = {
            "name": role,
            "image": self.settings["image"],
            "command": command,
            "env": [{"name": name, "value": literal(text)} for name, text in variables.items()],
            "resources": {"requests": resources, "limits": dict(resources)},
            "securityContext": {
                "allowPrivilegeEscalation": False,
                "readOnlyRootFilesystem": True,
                "capabilities": {"drop": ["ALL"]},
            },
            "volumeMounts": [
                {"name": "scratch", "mountPath": "/tmp"},
                {"name": "tls", "mountPath": str(KEYS_FOLDER), "readOnly": True},
            ],
        }
        pod = {
            "automountServiceAccountToken": False,
            "enableServiceLinks": False,
            "securityContext": {
                "runAsNonRoot": True,
                **dict.fromkeys(("runAsUser", "runAsGroup", "fsGroup"), _USER),
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "containers": [container],
            "volumes": [
                {"name": "scratch", "emptyDir": {}},
                {"name": "tls", "secret": {"secretName": f"{self.name}-tls", "defaultMode": 0o440}},
            ],
        }
        if secret := self.settings.get("image_pull_secret"):
            pod["imagePullSecrets"] = [{"name": secret}]
        return pod | {field: own[key] for key, field in _PLACING.items() if key in own}

    def _mount_user_files(self, pod: Json) -> None:
        container = pod["containers"][0]
        container["workingDir"] = _FILES_FOLDER
        own = self.settings.get("env", {}).get("PYTHONPATH")
        path = literal(f"{_FILES_FOLDER}:{own}" if own else _FILES_FOLDER)
        others = [entry for entry in container["env"] if entry["name"] != "PYTHONPATH"]
        container["env"] = [*others, {"name": "PYTHONPATH", "value": path}]
        files = {"configMap": {"name": self.name, "items": self.items}}
        _mount(pod, "files", files, _FILES_FOLDER, read_only=True)


def literal(text: str) -> str:
    """Return text in which Kubernetes will expand no $(VARIABLE).

    >>> literal("$(HOME)")
    '$$(HOME)'
    """
    return text.replace("$", "$$")


def _mount(pod: Json, name: str, source: Json, path: str, *, read_only: bool) -> None:
    pod["volumes"].append({"name": name, **source})
    mount = {"name": name, "mountPath": path, "readOnly": read_only}
    pod["containers"][0]["volumeMounts"].append(mount)
