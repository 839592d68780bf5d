import io
import pickle
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.stats import chisquare, norm

import nested_dask as nd

TABLE = np.array([[0.031, 1204.5], [-0.0125, 98.0], [0.04, 0.0]])
FRAME = pd.DataFrame({"id": ["a", "b", "c"], " Rate": TABLE[:, 0], "EQUITY": TABLE[:, 1]})
NAMES = ["rate", "equity"]


def saved(path, write):
    with path.open("wb") as file:
        write(file)
    return path


SOURCES = {
    "array": lambda path: (TABLE, None),
    "Fortran array": lambda path: (np.asfortranarray(TABLE), None),
    "minus zero": lambda path: (np.where(TABLE == 0, -0.0, TABLE), None),
    "lists": lambda path: (TABLE.tolist(), None),
    "positions": lambda path: (TABLE[:, ::-1], [1, 0]),
    "records": lambda path: (FRAME.to_records(), NAMES),
    "frame": lambda path: (FRAME, NAMES),
    "frame with an index": lambda path: (FRAME.set_index("id"), None),
    "nullable frame": lambda path: (FRAME.convert_dtypes(), NAMES),
    "frame of years": lambda path: (pd.DataFrame(TABLE, columns=[2030, 0]), [2030, 0]),
    "decimals": lambda path: ([[Decimal(str(v)) for v in row] for row in TABLE], None),
    "dict": lambda path: (FRAME.to_dict("list"), NAMES),
    "arrow": lambda path: (pa.table(FRAME), NAMES),
    "npy": lambda path: (saved(path, lambda file: np.save(file, TABLE)), None),
    "big-endian npy": lambda path: (saved(path, lambda f: np.save(f, TABLE.astype(">f8"))), None),
    "parquet": lambda path: (str(saved(path, FRAME.to_parquet)), NAMES),
    "parquet with an index": lambda path: (saved(path, FRAME.set_index("id").to_parquet), None),
    "csv": lambda path: (saved(path, FRAME.to_csv), NAMES),
}


@pytest.mark.parametrize("make", SOURCES.values(), ids=SOURCES)
def test_every_source_gives_the_same_table(make, tmp_path):
    source, columns = make(tmp_path / "scenarios")
    scenarios = nd.Scenarios(source, columns=columns)
    assert scenarios.table.tolist() == TABLE.tolist()
    assert scenarios.table.dtype == np.float64
    assert scenarios.table.flags.c_contiguous
    assert not scenarios.table.flags.writeable
    assert scenarios.digest == nd.Scenarios(TABLE).digest


def test_columns_come_in_the_order_asked_for():
    scenarios = nd.Scenarios(FRAME, columns=["equity", "rate"])
    assert scenarios.columns == ("EQUITY", "Rate")
    assert scenarios.table.tolist() == TABLE[:, ::-1].tolist()


def test_one_variable_is_still_a_column():
    for scenarios in map(nd.Scenarios, [TABLE[:, 1], FRAME["EQUITY"]]):
        assert scenarios(np.random.default_rng(0), 5).shape == (5, 1)
    assert nd.Scenarios(FRAME, columns="equity").table.shape == (3, 1)


def test_the_digest_tells_shapes_and_orders_apart():
    tables = [TABLE, TABLE.reshape(2, 3), TABLE[::-1], np.nextafter(TABLE, 1)]
    assert len({nd.Scenarios(table).digest for table in tables}) == 4


def test_the_table_is_a_copy_and_the_source_stays_writable():
    source = TABLE.copy()
    scenarios = nd.Scenarios(source)
    source[:] = 0
    assert scenarios.table.tolist() == TABLE.tolist()


@pytest.mark.parametrize("protocol", [2, 5])
def test_a_pickle_holds_the_table_and_needs_no_file(protocol, tmp_path):
    path = saved(tmp_path / "s.npy", lambda file: np.save(file, TABLE))
    pickled = pickle.dumps(nd.Scenarios(path), protocol)
    path.unlink()
    scenarios = pickle.loads(pickled)
    assert scenarios.table.tolist() == TABLE.tolist()
    assert not scenarios.table.flags.writeable


MODELS = {
    "array": lambda outer: nd.Model(
        outer, lambda rng, y, k: y[:, :1] + y[:, 1:] * rng.standard_normal((len(y), k))
    ),
    "compiled": lambda outer: nd.CompiledModel(outer, lambda y, z: y[0] + y[1] * z[0]),
}


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_a_model_draws_whole_rows_evenly_and_with_replacement(make):
    table = np.column_stack([np.arange(7.0), np.arange(7.0) + 1])
    draws = make(nd.Scenarios(table))._draws(np.random.SeedSequence(2))
    y = draws.scenarios(7000)
    rows = y[:, 0].astype(int)
    assert (y == table[rows]).all()
    assert chisquare(np.bincount(7 * rows[::2] + rows[1::2], minlength=49)).pvalue > 1e-4
    scores = (draws.means(y, 1, 16)[0] - y[:, 0]) / (y[:, 1] / 4)
    assert abs(scores.mean()) < 4 / np.sqrt(7000)
    assert abs(scores.var() - 1) < 4 * np.sqrt(2 / 7000)


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_an_estimate_is_conditional_on_the_table(make):
    table = np.array([[-1.0, 1.0], [0.4, 2.0], [3.0, 5.0]])
    plan = nd.Plan(inner=4, samples=[100_000])
    model, quantity = make(nd.Scenarios(table)), nd.Exceedance(0.5)
    result = nd.estimate(model, quantity, method=plan, seed=3, workers=0, progress=False)
    exact = norm.sf(0.5, table[:, 0], table[:, 1] / 2).mean()
    assert abs(result.value - exact) < 4 * np.sqrt(exact * (1 - exact) / 100_000)


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        (FRAME, {}, "row 0 (counting from 0), column 'id': 'a' is not a finite number; to leave"),
        ([[1, 2], [3, np.nan]], {}, "row 1 (counting from 0), column '1': the cell is empty"),
        ([[1, 2], [np.inf, 4]], {}, "row 1 (counting from 0), column '0': inf is not"),
        ({"a": ["1", "2", "x"]}, {}, "row 2 (counting from 0), column 'a': 'x' is not"),
        ({"a": [1, None]}, {}, "row 1 (counting from 0), column 'a': the cell is empty"),
        (pd.DataFrame({"a": [1, None]}, dtype="Int64"), {}, "row 1 (counting from 0), column 'a'"),
        (pa.table({"a": [1, None]}), {}, "row 1 (counting from 0), column 'a'"),
        (np.ma.masked_equal(TABLE, 98), {}, "row 1 (counting from 0), column '1'"),
        ({"a": pd.date_range("2030", periods=2)}, {}, "column 'a'"),
        ({"a": np.ones(2, "m8[ns]")}, {}, "column 'a'"),
        ([1j], {}, "1j is not"),
        ({"a": [1, 2], "b": [1]}, {}, "column 'b' has 1 rows, not 2"),
        ([[1, 2], [3]], {}, "unequal length"),
        (np.ones((2, 2, 2, 2)), {}, "shape (2, 2, 2, 2)"),
        (None, {}, "got NoneType"),
        (np.ones((0, 2)), {}, "no rows"),
        (np.ones((2, 0)), {}, "no columns"),
        (FRAME, {"columns": ["equty"]}, "did you mean 'EQUITY'"),
        (FRAME, {"columns": [3]}, "from 0 to 2"),
        (FRAME, {"columns": []}, "empty"),
        (FRAME, {"columns": set(NAMES)}, "must be a list"),
        (FRAME, {"columns": [1.5]}, "names or positions"),
        ({"Ab": [1], "aB": [2]}, {"columns": ["ab"]}, "positions [0, 1]"),
        (TABLE, {"decimal": ","}, "for CSV files and workbooks only"),
        (TABLE, {"decimal": "comma"}, "decimal must be"),
        (TABLE, {"header": 0}, "header must be"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(source, options, words):
    with pytest.raises(nd.InputError) as caught:
        nd.Scenarios(source, **options)
    assert words in str(caught.value)


def truncated(write):
    def write_half(file):
        whole = io.BytesIO()
        write(whole)
        file.write(whole.getvalue()[:-20])

    return write_half


@pytest.mark.parametrize(
    ("name", "write", "words"),
    [
        ("s.npy", truncated(lambda file: np.save(file, TABLE)), "not a whole .npy"),
        ("s.npy", lambda file: np.save(file, TABLE.astype(object)), "not a whole .npy"),
        ("s.npz", lambda file: np.savez(file, TABLE, TABLE), "must hold one file"),
        ("s.parquet", truncated(FRAME.to_parquet), "not a readable Parquet"),
        ("s.parquet", FRAME.to_csv, "not those of a .parquet"),
        ("s.parquet", lambda file: pq.write_table(pa.table({"a": [1, None]}), file), "row 1"),
        ("s.pkl", lambda file: pickle.dump(TABLE, file), "not text"),
    ],
)
def test_a_bad_file_is_refused_by_name(name, write, words, tmp_path):
    with pytest.raises(nd.InputError, match=f"{name}.*{words}"):
        nd.Scenarios(saved(tmp_path / name, write))


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(nd.InputError, match="No such file"):
        nd.Scenarios(tmp_path / "missing.csv")
    with pytest.raises(nd.InputError, match="folder"):
        nd.Scenarios(tmp_path)


WEIGHTED = {"p": [1, 0, 3], "y": [10.0, 20.0, 30.0]}


@pytest.mark.parametrize("weights", ["P ", 0, [0.25, 0, 0.75], np.array([1e300, 0, 3e300])])
def test_weights_are_a_column_or_numbers_with_any_sum(weights):
    columns = None if np.isscalar(weights) else "y"
    outer = nd.Scenarios(WEIGHTED, weights=weights, columns=columns)
    assert (outer.columns, outer.weights.tolist()) == (("y",), pytest.approx([0.25, 0, 0.75]))
    assert outer.digest == nd.Scenarios(WEIGHTED, weights="p").digest
    assert outer.digest != nd.Scenarios(WEIGHTED, columns="y").digest
    drawn = outer(np.random.default_rng(1), 10_000)
    assert 20.0 not in drawn
    assert (drawn == 10).mean() == pytest.approx(0.25, abs=4 * np.sqrt(0.25 * 0.75 / 10_000))


def test_listed_weights_warn_if_the_paths_are_put_in_another_order():
    table = {"id": ["up", "up", "down", "down"], "t": [1, 2, 1, 2], "y": [1, 2, -1, -2]}
    with pytest.warns(UserWarning, match="in order of id, from 'down' to 'up'"):
        nd.Scenarios(table, id="id", time="t", weights=[3, 1])
    with warnings.catch_warnings(action="error"):
        paths = nd.Scenarios(table | {"id": list("aabb")}, id="id", time="t", weights=[3, 1])
    assert paths.weights == pytest.approx([0.75, 0.25])


def test_weights_load_from_a_file_and_for_paths(tmp_path):
    path = tmp_path / "paths.csv"
    path.write_text("trial,t,weight,y\nb,1,75%,3\na,1,25%,1\na,2,25%,2\nb,2,75%,4\n")
    paths = nd.Scenarios(path, id="trial", time="t", weights="weight")
    assert paths.table.tolist() == [[[1], [2]], [[3], [4]]]
    assert paths.weights == pytest.approx([0.25, 0.75])
    path.write_text(path.read_text().replace("b,2,75%", "b,2,70%"))
    with pytest.raises(nd.InputError, match="weight of path 'b' differs"):
        nd.Scenarios(path, id="trial", time="t", weights="weight")


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        ([1, 2], "3 scenarios"),
        ([1, -2, 3], r"weights\[1\] is -2"),
        ([1, np.nan, 3], r"weights\[1\] is nan"),
        ([0, 0, 0], "all 0"),
        (["a", "b", "c"], "a number for each"),
        ("q", "'q'"),
        ("minus", r"row 1 .*'minus': a weight is negative"),
        (0.5, "one name or position"),
    ],
)
def test_bad_weights_are_refused(weights, words):
    with pytest.raises(nd.InputError, match=words):
        nd.Scenarios(WEIGHTED | {"minus": [1, -1, 1]}, weights=weights)
