"""Built-in problems with known answers, to try the package on and to read as examples.

Each is one short module that uses the public interface only, and has a formula for X, from which
its true value comes.
"""

import importlib
from typing import TYPE_CHECKING

from nested_dask._errors import unknown_name

if TYPE_CHECKING:
    from nested_dask import Problem

__all__ = ["descriptions", "get", "names"]

# Kept here, so that listing the problems loads none of them.
_DESCRIPTIONS = {
    "gaussian": "P(X > 1.5) for a standard normal X, seen through unit noise",
    "noisy-gaussian": "A 1% tail probability, with inner noise three times the spread of X",
    "cosine": "E cos X for a standard normal X: a smooth function",
    "dead-zone": "E max(X, 0) with an atom of X on the kink, so the bias falls slowly",
    "log-likelihood": "The expected logarithm of a marginal likelihood",
    "put-on-call": "A compound option: a put on a call, under Black-Scholes",
    "long-put": "The chance of a large one-week loss on a put option",
    "quadratic": "The chance of a large loss on a delta-hedged portfolio",
    "life-insurance": "The chance of a 1-in-200 one-year loss on a with-profit contract",
    "medical-decision": "The value of learning two response rates before choosing a treatment",
    "far-tail": "A tail probability of 1 in 10,000, for a standard normal X",
    "option-book": "The chance of a large two-week loss on short calls on 20 shares",
    "annuity": "The chance that a guarantee on a fund, followed monthly, becomes costly",
}


def names() -> list[str]:
    """Return the names of the built-in problems.

    Examples
    --------
    >>> import nested_dask as nd
    >>> nd.problems.names()[:3]
    ['gaussian', 'noisy-gaussian', 'cosine']
    """
    return list(_DESCRIPTIONS)


def descriptions() -> dict[str, str]:
    """Return each built-in problem's one-line description, by name, without loading any.

    Examples
    --------
    >>> import nested_dask as nd
    >>> nd.problems.descriptions()["put-on-call"]
    'A compound option: a put on a call, under Black-Scholes'
    """
    return dict(_DESCRIPTIONS)


def get(name: str) -> "Problem":
    """Return a built-in problem, with its ``truth`` and ``description``.

    Parameters
    ----------
    name
        One of `names`.

    Examples
    --------
    >>> import nested_dask as nd
    >>> round(nd.problems.get("put-on-call").truth, 5)
    1.36853
    """
    if not isinstance(name, str) or name not in _DESCRIPTIONS:
        raise unknown_name("problem", name, _DESCRIPTIONS)
    from nested_dask import Problem

    module = importlib.import_module(f"{__name__}._{name.replace('-', '_')}")
    return Problem(
        module.model, module.quantity, truth=module.truth(), description=_DESCRIPTIONS[name]
    )
