"""A background driver, with workers on this machine."""

from typing import TYPE_CHECKING, ClassVar

from nested_dask._execution.platforms.background import Background
from nested_dask._schema import Schema, count

if TYPE_CHECKING:
    from nested_dask._execution.runners.placement import Placement


class LocalPlatform(Background):
    keys: ClassVar[Schema] = {"workers": count(0)}

    def placement(self) -> "Placement":
        from nested_dask._execution.runners.placement import Placement

        return Placement(workers=self.settings.get("workers"))


PLATFORM = LocalPlatform
