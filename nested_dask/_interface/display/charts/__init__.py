"""What each chart of a run shows, as shapes that Matplotlib and Bokeh both draw."""

from dataclasses import replace

from nested_dask._interface.display.charts.changes import changes_chart
from nested_dask._interface.display.charts.convergence import convergence_chart
from nested_dask._interface.display.charts.distribution import distribution_charts
from nested_dask._interface.display.charts.levels import means_chart, samples_chart, variances_chart
from nested_dask._interface.display.charts.shapes import Chart
from nested_dask._storage.state import RunState


def charts_of(state: RunState, name: str) -> dict[str, Chart]:
    """Return, by their slot, the charts of one quantity that have something to show."""
    quantities = state.estimate.quantities
    charts = {
        "changes": changes_chart(quantities, name),
        "convergence": convergence_chart(state, name),
        **distribution_charts(quantities, name),
        "samples": samples_chart(quantities[name], state.activity.status == "finished"),
        "means": means_chart(quantities[name]),
        "variances": variances_chart(quantities[name]),
    }
    if state.estimate.sampling == "table" and (samples := charts["samples"]):
        charts["samples"] = replace(samples, title="Rows by their inner draws")
    return {slot: chart for slot, chart in charts.items() if chart is not None}
