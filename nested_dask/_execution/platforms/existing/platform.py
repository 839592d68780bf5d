"""A background driver, with the workers of a scheduler that someone else runs."""

from contextlib import closing
from typing import TYPE_CHECKING, ClassVar

from nested_dask._errors import InputError
from nested_dask._execution.platforms.background import Background
from nested_dask._execution.platforms.existing.cluster import Existing
from nested_dask._execution.platforms.platform import Launch
from nested_dask._schema import NUMBER, TEXT, Schema
from nested_dask._types import Json

if TYPE_CHECKING:
    from nested_dask._execution.runners.placement import Placement

_TLS_FILES = {
    "tls_ca_file": "tls_ca_file",
    "tls_cert": "tls_client_cert",
    "tls_key": "tls_client_key",
}


class ExistingPlatform(Background):
    keys: ClassVar[Schema] = {
        "address": TEXT,
        "scheduler_file": TEXT,
        "timeout": NUMBER,
        **dict.fromkeys(_TLS_FILES, TEXT),
    }

    def __init__(self, settings: Json, launch: Launch) -> None:
        super().__init__(settings, launch)
        if ("address" in settings) == ("scheduler_file" in settings):
            raise InputError("give one of cluster.address and cluster.scheduler_file")

    def placement(self) -> "Placement":
        from nested_dask._execution.runners.placement import Placement

        return Placement(self._cluster())

    def prepare(self) -> None:
        with closing(self._cluster()) as cluster:
            cluster.connect()
        super().prepare()

    def _cluster(self) -> Existing:
        options = {key: self.settings[key] for key in self.settings.keys() & {"timeout"}}
        if "scheduler_file" in self.settings:
            options["scheduler_file"] = self._file("scheduler_file")
        if files := {
            new: self._file(key) for key, new in _TLS_FILES.items() if key in self.settings
        }:
            from distributed import Security

            options["security"] = Security(require_encryption=True, **files)
        return Existing(self.settings.get("address"), **options)

    def _file(self, key: str) -> str:
        path = self.launch.resolve(self.settings[key])
        if not path.is_file():  # Dask would wait for a scheduler file for ever.
            raise InputError(f"cluster.{key}: there is no file {path}")
        return str(path)


PLATFORM = ExistingPlatform
