"""What a comparison's targets mean. Its quantities are named ``model`` or ``model: quantity``."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Protocol

from nested_dask._calibration.goal import Goal, Target


class Role(Protocol):
    """Whose quantity it is, and whose is taken from it. Both are empty outside a comparison."""

    @property
    def model(self) -> str: ...

    @property
    def baseline(self) -> str: ...


def target_names(roles: Mapping[str, Role]) -> list[str]:
    """Return the names that a dict of targets may have."""
    known = (key for name, role in roles.items() for key in _keys(name, role))
    return list(dict.fromkeys(known))


def spelt_out(goal: Goal, roles: Mapping[str, Role]) -> Goal:
    """Return the goal with each quantity's own target. The first model has one only by name."""
    if not any(role.model for role in roles.values()):
        return goal

    def by_name(target: Target | None) -> Target | None:
        if not isinstance(target, Mapping):
            return target and {name: target for name, role in roles.items() if role.baseline}
        return {
            name: target[key]
            for name, role in roles.items()
            for key in reversed(_keys(name, role))
            if key in target
        }

    return replace(goal, rmse=by_name(goal.rmse), relative_rmse=by_name(goal.relative_rmse))


def _keys(name: str, role: Role) -> list[str]:
    """Return the names that can give a quantity its target, the most particular first."""
    quantity = name.removeprefix(f"{role.model}: ") if role.baseline else name
    return [name, role.model or name, quantity]
