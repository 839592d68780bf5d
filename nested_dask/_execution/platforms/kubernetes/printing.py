"""Manifests as YAML in which text stays text, whichever parser reads it."""

import re

import yaml

from nested_dask._types import Json

# PyYAML leaves 1e-3, 0o17 and y bare, and Kubernetes reads them as numbers and a flag.
_MAY_BE_MISREAD = re.compile(r"[-+.0-9].*|[yYnN]")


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
