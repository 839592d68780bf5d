"""Picking one quantity of a dict by its name."""

from collections.abc import Collection

from nested_dask._errors import InputError, unknown_name


class UnknownQuantity(InputError, KeyError):
    """A result or a study has no quantity of that name."""

    __str__ = InputError.__str__  # KeyError would put the message in quotes.


def check_name(name: object, known: Collection[str]) -> None:
    """Raise unless this is the name of a quantity in a dict."""
    if "" in known:
        advice = "" if isinstance(name, str) else "; for one entry of an array, index its value"
        raise UnknownQuantity(f"there is one quantity, and it has no name{advice}")
    if not isinstance(name, str) or name not in known:
        raise UnknownQuantity(str(unknown_name("quantity", name, known)))
