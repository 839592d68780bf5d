"""How to run a stored run again from nothing."""

from dataclasses import fields

from nested_dask._calibration.goal import Goal
from nested_dask._interface.api.sources import Source
from nested_dask._shell import command_line
from nested_dask._storage.state import RunState


def settings_of(goal: Goal) -> dict[str, object]:
    """Return the arguments that give this goal."""
    values = {field.name: getattr(goal, field.name) for field in fields(goal)}
    return {name: value for name, value in values.items() if value is not None}


def recipe(state: RunState) -> tuple[str, str]:
    """Return a sentence and the command, or the Python, that it introduces."""
    source = Source.read(state.identity.source)
    settings = settings_of(state.goal) | {"seed": state.identity.seed}
    if state.goal.sampling == "auto" and state.goal.method != "auto":
        # The method was named on resuming. In a new run it would mean independent draws.
        settings["sampling"] = state.estimate.sampling
    if _has_fixed_end(state):  # A slower machine must not be cut short.
        settings.pop("max_time", None)
    if source.name and all(isinstance(value, str | int | float) for value in settings.values()):
        words = ["nested-dask", "run", source.name]
        options = [(name, value) for name, values in source.options.items() for value in values]
        keywords = dict(source.keywords or {})
        words += ["--contributions"] * keywords.pop("contributions", False)
        for name, value in (*options, *keywords.items(), *settings.items()):
            word = str(value).lower() if isinstance(value, bool) else str(value)
            words += [f"--{name.replace('_', '-')}", word]
        if source.run_file:  # Or the file's own store would be carried on, and not redone.
            words += ["--store", "reproduced.zarr"]
        folder = None if source.run_file else source.folder
        change = f"cd {command_line(folder)}\n" if folder else ""
        return "Run this command:", change + command_line(*words)
    arguments = "".join(f"    {name}={value!r},\n" for name, value in settings.items())
    call = f"result = nd.estimate(\n    model,\n    quantity,\n{arguments})"
    origin = f"those of {source.name}" if source.name else "the same model and quantity"
    imports = "import nested_dask as nd\n"
    if not isinstance(state.goal.method, str):
        imports += "from nested_dask import Plan\n"
    return f"Run this, with {origin} as the first two arguments:", f"{imports}\n{call}"


def caveat(state: RunState) -> str:
    """Return how closely the recipe will agree."""
    if not _has_fixed_end(state):
        return (
            "This run has not reached an end that the seed fixes, so a new run will agree with "
            "it within the errors stated, and not digit for digit."
        )
    if state.earlier:
        return (
            "This run may have drawn on the store's runs of other quantities, so a new run will "
            "agree with it within the errors stated, and need not do so digit for digit."
        )
    return (
        "With the versions above and the same type of CPU, every digit is the same, whatever the "
        "number of workers and however often the run was stopped. If a setting such as the target "
        "was changed along the way, a run that starts with the last one agrees within the errors."
    )


def _has_fixed_end(state: RunState) -> bool:
    return state.activity.status == "finished" and state.activity.stop_reason != "max_time"
