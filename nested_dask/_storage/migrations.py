"""Bringing the checkpoints of released formats forward. Each function is fixed for good."""

import json

from nested_dask._types import Json

_GRID_KINDS = {"centres": "quantiles", "widest": "kernels", "jumps": "function", "jump": "regrets"}


def to_format_2(attributes: Json) -> Json:
    """Format 1 had only independent draws, one kind of summary, and rules as JSON in text."""
    state = attributes["state"]
    course = state["course"]
    orders = [order | {"stream": _stream(order["stream"])} for order in course["orders"]]
    memory = _memory(course["memory"]) if course["memory"] else None
    changes = {
        "course": course | {"orders": orders, "memory": memory},
        "goal": state["goal"] | {"sampling": "random", "importance": False},
        "ledgers": [
            own | {"total": _piece(own["total"]), "waiting": list(map(_piece, own["waiting"]))}
            for own in state["ledgers"]
        ],
    }
    return attributes | {"state": state | changes}


def _piece(old: list[int] | None) -> list[object] | None:
    return None if old is None else [*old[:4], "moments", old[4:]]


def _grids(frames: list[tuple[str, Json]]) -> list[list[object]]:
    return [
        [
            name,
            {"kind": next((_GRID_KINDS[k] for k in frame if k in _GRID_KINDS), "points")} | frame,
        ]
        for name, frame in frames
    ]


def _noise(fields: Json, variance: str) -> Json:
    return {"variance": fields[variance], "rise": fields["rise"], "fall": fields["fall"]}


def _stream(old: Json) -> Json:
    frame = json.loads(old["frame"])
    rule: Json = {"kind": "uniform", "grids": _grids(frame.get("quantities", []))}
    if old["coupling"] == "adaptive":
        own = json.loads(old["rule"])
        rule |= {name: own[name] for name in ("start", "least", "scores", "windows")}
        rule |= {"kind": "adaptive counts", "noise": _noise(own, "variance")}
    else:
        rule["coupling"] = old["coupling"]
    if "values" in frame:
        rule |= {"kind": "pilot", "values": frame["values"]}
    return {name: old[name] for name in old if name not in ("frame", "coupling")} | {"rule": rule}


def _memory(old: Json) -> Json:
    in_use = [
        {
            "sampler": name,
            "epoch": old["adaptive_epoch" if name == "adaptive" else "epoch"],
            "estimator": design
            and dict(zip(("base", "top", "step", "alpha", "root"), design, strict=True)),
        }
        for name, design in old["designs"]
    ]
    noise = _noise(old["survey"], "inner_variance")
    adaptive = {"kind": "adaptive", "windows": old["windows"], "noise": noise}
    unused = [name for name in ("uniform", "adaptive") if name not in dict(old["designs"])]
    return {name: old[name] for name in old if name != "windows"} | {
        "frames": _grids(old["frames"]),
        "designs": in_use,
        "as_first_release": True,
        "memories": {"adaptive": adaptive} if old["windows"] else {},
        "compared": unused if old["compared"] else [],
    }
