"""The few calls that we make to a Kubernetes API server, through kr8s."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from nested_dask._errors import ClusterError
from nested_dask._types import Json

DASK_API = "kubernetes.dask.org/v1"


class Absent(ClusterError):
    """There is no such object, or no such kind of object."""


class Refused(ClusterError):
    """Asking again would not help."""


def reference(api_version: str, kind: str, name: str) -> Json:
    return {"apiVersion": api_version, "kind": kind, "metadata": {"name": name}}


class KubernetesApi:
    """Uses the caller's kubeconfig, or in a pod its service account. Objects are manifests."""

    def __init__(self, context: str | None = None, namespace: str | None = None) -> None:
        try:
            import kr8s
        except ImportError:
            raise ClusterError(
                "Kubernetes needs the kubernetes extra: run pip install '.[kubernetes]' in the "
                "folder of nested_dask's source, or pip install dask-kubernetes"
            ) from None
        self._kr8s: Any = kr8s
        with self._explained("find a Kubernetes cluster in the kubeconfig"):
            self._api = self._kr8s.api(context=context)
            self.namespace: str = namespace or self._api.namespace

    def read(self, manifest: Json) -> Json:
        with self._explained("read", manifest):
            (found := self._object(manifest)).refresh()
            return dict(found.raw)

    def create(self, manifest: Json) -> Json:
        with self._explained("create", manifest):
            (made := self._object(manifest)).create()
            return dict(made.raw)

    def patch(self, manifest: Json, changes: Json, subresource: str | None = None) -> None:
        with self._explained("change", manifest):
            self._object(manifest).patch(changes, subresource=subresource)

    def delete(self, manifest: Json) -> None:
        """Delete an object, if it is there, and all that it owns."""
        with suppress(Absent), self._explained("delete", manifest):
            self._object(manifest).delete(propagation_policy="Background")

    def _object(self, manifest: Json) -> Any:
        kind = manifest["kind"]
        plural = f"{kind.lower()}s".replace("policys", "policies")
        made = self._kr8s.objects.new_class(kind, manifest["apiVersion"], False, plural=plural)
        metadata = manifest["metadata"] | {"namespace": self.namespace}
        return made(manifest | {"metadata": metadata}, api=self._api)

    @contextmanager
    def _explained(self, verb: str, manifest: Json | None = None) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # kr8s passes on whatever its transport raises.
            what = f" {manifest['kind']} {manifest['metadata']['name']}" if manifest else ""
            status = getattr(getattr(error, "response", None), "status_code", None)
            kind = Refused if status in (400, 401, 403, 422) else ClusterError
            if status == 404 or isinstance(error, self._kr8s.NotFoundError):
                kind = Absent
            raise kind(f"cannot {verb}{what}: {str(error) or type(error).__name__}") from None
