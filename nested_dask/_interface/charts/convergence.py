"""The estimate and its band against cost."""

import math

from nested_dask._interface.charts.shapes import BLUE, Chart, Shape, band, linear_axis, log_axis
from nested_dask._interface.readings import errors_of, interval
from nested_dask._interface.wording import count, to_error
from nested_dask._storage.state import RunState

# The pilot's wide band would flatten all that follows it. Both are in multiples of the last error.
_FIRST_SHOWN, _WIDEST = 20, 50


def convergence_chart(state: RunState, name: str) -> Chart | None:
    """Return the course of a quantity's first entry, which is the one that a run records."""
    points = _points(state, name)
    if not points:
        return None
    while len(points) > 4 and points[1][2] > _FIRST_SHOWN * points[-1][2] > 0:
        del points[0]
    costs, values, errors = zip(*points, strict=True)
    low, high = zip(*map(interval, values, errors), strict=True)
    tips = [f"{to_error(v, e)} ± {to_error(e, e)} after {count(c)} draws" for c, v, e in points]
    reach = _WIDEST * errors[-1] or math.inf
    limits = max(min(low), values[-1] - reach), min(max(high), values[-1] + reach)
    shapes = [
        band(BLUE, costs, low, high, "95% interval"),
        Shape("line", BLUE, costs, values, "estimate", tips),
        Shape("line", BLUE, [costs[-1]] * 2, [low[-1], high[-1]]),
        Shape("dots", BLUE, costs[-1:], values[-1:]),
    ]
    return Chart(
        "Estimate against cost",
        log_axis("cost, in inner draws", costs, snug=True),
        linear_axis(state.assessment.readings[name].labels[0], limits),
        shapes,
    )


def _points(state: RunState, name: str) -> list[tuple[int, float, float]]:
    reading, cost = state.assessment.readings[name], state.assessment.cost
    points = [
        (milestone.cost, milestone.value[name], milestone.rmse[name])
        for milestone in state.history
        if name in milestone.value and milestone.cost < cost
    ]
    if reading.value:
        points.append((cost, reading.value[0], errors_of(reading)[0]))
    return [point for point in points if point[0] > 0 and math.isfinite(sum(point))]
