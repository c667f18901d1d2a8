"""Untidy data gives the tidy data's arrays, or a message that names the column."""

import io
import pickle
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from skmixed._core import saving
from skmixed._formula.frame import complete_rows, fingerprint, numeric_column
from tests.formula.helpers import assert_same, build, rows_of, tidy, with_value

pytestmark = pytest.mark.filterwarnings("error")
DATA = tidy()
FORMULA = "y ~ scale(x) * a + ns(z, 3) + C(k) + event + offset(log(n)) + (scale(z) | g) + (1 | h:b)"
TEXT = ["a", "b", "h"]


def cast(columns, dtype):
    return lambda d: d.astype(dict.fromkeys(columns, dtype))


def to_polars(data):
    return pl.DataFrame({name: column.tolist() for name, column in data.items()})


SAME = {
    "duplicate index": lambda d: d.set_axis([7] * len(d)),
    "reversed index": lambda d: d.set_axis(d.index[::-1]),
    "multi-level index": lambda d: d.set_index(["g", "h"], drop=False),
    "unused columns": lambda d: d.assign(u=np.nan, v=[[1]] * len(d), w=1j, t=pd.Timestamp(0)),
    "unused twins": lambda d: pd.concat([d, d[["count"]]], axis=1),
    "object": lambda d: d.astype(object),
    "string": cast(TEXT, "string"),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": cast(TEXT, pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))),
    "arrow table": pa.Table.from_pandas,
    "category": cast([*TEXT, "g", "k"], "category"),
    "unused levels": cast("a", pd.CategoricalDtype(list("opqrs"), ordered=True)),
    "floats": cast(["g", "k", "n"], float),
    "float32": cast(["g", "k", "n"], "float32"),
    "small integers": cast(["k", "n"], "uint8"),
    "bool": cast(["event"], bool),
    "boolean": cast(["event"], "boolean"),
    "sparse": cast(["event"], pd.SparseDtype(int, 0)),
    "decimal": lambda d: d.assign(x=[Decimal(str(v)) for v in d["x"]]),
    "ids as text": cast("g", str),
    "ids of mixed types": lambda d: d.assign(g=[[v, float(v), str(v)][v % 3] for v in d["g"]]),
    "polars": to_polars,
    "polars enum": lambda d: to_polars(d).cast({"a": pl.Enum(list("pqr")), "h": pl.Categorical}),
    "dict": lambda d: dict(d.items()),
    "records": lambda d: d.to_records(index=False),
}


@pytest.mark.parametrize("change", SAME.values(), ids=SAME)
def test_the_form_of_the_data_does_not_matter(change):
    clean, changed = build(FORMULA), build(FORMULA, change(tidy()))
    assert_same(clean, changed)
    assert clean[0].same_rows(changed[0])
    for spec, data in ((clean[0], change(tidy())), (changed[0], DATA)):
        np.testing.assert_allclose(rows_of(spec.transform(data, response=True)), rows_of(clean[1]))


def test_the_arrays_are_our_own_and_in_the_kernels_layout():
    data = tidy()
    _, problem = build("y ~ 0 + x + offset(z) + (0 + x | g)", data, precision="z")
    (factor,) = problem.factors
    assert factor.codes.dtype == np.int64
    for array in (problem.y, problem.X, problem.offset, problem.size, factor.Z, factor.codes):
        assert array.flags.f_contiguous
        array[:] = 0
    assert data.equals(DATA)


def test_a_categoricals_order_sets_the_reference():
    data = DATA.astype({"a": pd.CategoricalDtype(list("rqp"))})
    assert build("y ~ a", data)[0].coef_names == ["Intercept", "a[T.q]", "a[T.p]"]


@pytest.mark.parametrize("gap", [np.nan, None, pd.NA])
@pytest.mark.parametrize("column", ["x", "z", "a", "k", "n", "g", "b", "count"])
def test_a_missing_predictor_drops_its_row_before_anything_is_learned(column, gap):
    clean = DATA.assign(count=DATA["count"] + 1)
    data = with_value(with_value(clean, column, 5, gap), "y", 9, gap)
    with pytest.warns(UserWarning, match=f"Dropped 1 of 120 rows .*'{column}': 1") as caught:
        result = build(FORMULA, data, precision="count")
    assert len(caught) == 1
    assert caught[0].filename.endswith("helpers.py")
    assert_same(result, build(FORMULA, clean.drop(index=[5, 9]), precision="count"))
    assert result[0].is_training_data(data)
    with pytest.raises(ValueError, match=f"'{column}': 1.*row 5"):
        build(FORMULA, data, precision="count", missing="raise")


def test_a_missing_response_is_dropped_quietly_whatever_else_the_row_holds():
    data = with_value(with_value(with_value(DATA, "y", 0, None), "x", 0, None), "a", 0, "rare")
    assert_same(build(FORMULA, data, missing="raise"), build(FORMULA, DATA.iloc[1:]))


@pytest.mark.parametrize("column", ["x", "z", "a", "n"])
def test_a_missing_predictor_is_nan_at_prediction(column):
    spec, problem = build(FORMULA)
    new = spec.transform(with_value(DATA.drop(columns="y"), column, 5, None))
    assert np.isnan(new.X[5]).all()
    assert np.isnan([new.offset[5], *new.factors[0].Z[5], *new.y]).all()
    np.testing.assert_allclose(np.delete(new.X, 5, 0), np.delete(problem.X, 5, 0))
    assert np.isnan(spec.transform(DATA.iloc[:2].assign(**{column: None})).X).all()
    assert spec.transform(DATA.iloc[:0]).X.shape == (0, problem.X.shape[1])


def test_unseen_and_missing_groups_get_codes_of_their_own():
    spec, _ = build("y ~ (1 | g) + (1 | h:b)")
    new = pd.DataFrame(
        {"g": [301, 999, None, 999, None, 998], "h": [*"AAZZA", None], "b": list("uvuuwu")}
    )
    first, second = spec.transform(new).factors
    assert first.codes.tolist() == [1, 11, 12, 11, 13, 10]
    assert second.codes.tolist() == [0, 1, 9, 9, 8, 10]
    assert spec.transform(new[[]], groups=False).factors[0].codes.tolist() == list(range(10, 16))


LABELS = [308, 308.0, "308", "308.0"]


@pytest.mark.parametrize("trained", LABELS)
@pytest.mark.parametrize("asked", LABELS)
def test_a_group_is_the_same_in_any_type(trained, asked):
    ids = DATA["g"].map(lambda v: str(trained).replace("308", str(v))).map(type(trained))
    spec, _ = build("y ~ (1 | g)", DATA.assign(g=ids))
    assert spec.transform(pd.DataFrame({"g": [asked]})).factors[0].codes.tolist() == [8]


@pytest.mark.parametrize(
    ("trained", "asked", "codes"),
    [
        (["007", "010"], [10, 7], [1, 0]),
        (["1.1", "1.2"], ["1.10", "1.2"], [2, 1]),
        ([2**60, 2**60 + 1], [str(2**60 + 1), "5"], [1, 2]),
        (np.float32([0.1, 0.2]), [0.2, 0.1], [1, 0]),
        (pd.to_datetime(["2020-01-01", "2020-01-02"]), ["2020-01-02", "2021-01-01"], [1, 2]),
        (
            pd.to_datetime(["2020-01-01", "2020-01-02"]).date,
            np.array(["2020-01-02"], "M8[ns]"),
            [1],
        ),
    ],
)
def test_labels_match_where_they_are_the_same_and_only_there(trained, asked, codes):
    spec, _ = build("y ~ (1 | g)", DATA.assign(g=np.tile(trained, 60)))
    assert spec.transform(pd.DataFrame({"g": asked})).factors[0].codes.tolist() == codes


def test_combinations_are_distinct_whatever_their_labels():
    data = DATA.assign(a=["p:q", "p", "p"] * 40, b=["r", "q:r", "r"] * 40)
    spec, problem = build("y ~ (1 | a/b)", data)
    assert spec.factors[1].groups.labels == ["p:'q:r'", "p:r", "'p:q':r"]
    assert problem.factors[1].codes[:3].tolist() == [2, 0, 1]
    assert spec.nested_in == {"a": [], "a:b": ["a"]}


def test_double_bars_make_a_factors_effects_diagonal():
    (factor,) = build("y ~ (a || g)")[0].factors
    assert (factor.terms, factor.blocks) == (["Intercept", "a[T.q]", "a[T.r]"], (1, 1, 1))


DATES = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA["g"], "D")
ERRORS = [
    ("y ~ x", with_value(DATA, "x", 3, np.inf), {}, "'x' is inf in row 3"),
    ("y ~ scale(x)", with_value(DATA, "x", 3, -np.inf), {}, r"'scale\(x\)'.*row 3"),
    ("y ~ ns(x, 3)", with_value(DATA, "x", 3, np.inf), {}, r"'ns\(x, 3\)'.*row 3"),
    ("y ~ x", with_value(DATA, "y", 3, np.inf), {}, "'y' is inf in row 3"),
    (
        "y ~ log(z)",
        with_value(DATA, "z", 3, 0),
        {},
        r"'log\(z\)' is infinite in row 3, where z = 0",
    ),
    ("y ~ offset(log(z))", with_value(DATA, "z", 3, 0), {}, r"'log\(z\)' is infinite"),
    ("log(y) ~ x", with_value(DATA, "y", 3, -1), {}, r"'log\(y\)' is undefined .* row 3"),
    ("y ~ I(log(z) > 1)", with_value(DATA, "z", 3, -1), {}, "undefined .* row 3"),
    ("y ~ x", DATA.assign(x=DATA["x"] * 1e200), {}, "'x' exceeds"),
    ("y ~ z", DATA.assign(z=[str(v).replace(".", ",") for v in DATA["z"]]), {}, r"'1,\d+'.*C\(z\)"),
    ("y ~ z", DATA.assign(z=[f"{v} " for v in DATA["z"]]), {}, r"'1.\d+ '"),
    ("y ~ z", DATA.assign(z=[f"{v:.0%}" for v in DATA["z"]]), {}, "'z' holds text"),
    ("y ~ z", DATA.assign(z=[f"{v} kg" for v in DATA["z"]]), {}, "'z' holds text"),
    ("y ~ z", DATA.astype({"z": str}), {}, "'z' holds text"),
    ("y ~ z", with_value(DATA, "z", 3, "<1"), {}, "needed: '<1'"),
    ("y ~ k", with_value(with_value(DATA, "k", 3, "?"), "y", 3, None), {}, r"needed: '\?'"),
    ("y ~ k", with_value(with_value(DATA, "k", 3, " "), "y", 3, None), {}, "blank text"),
    ("y ~ k", with_value(DATA, "k", 3, "."), {}, r"needed: '\.'"),
    ("y ~ k", DATA.assign(k=(np.arange(120) % 40).astype(str)), {}, "'k' holds text"),
    ("y ~ x", with_value(DATA, "y", 3, "."), {}, r"'y' holds text .*'\.'"),
    ("y ~ t", DATA.assign(t=DATES), {}, "'t' holds dates.*dt.days"),
    ("y ~ scale(t)", DATA.assign(t=DATES), {}, "'t' holds dates"),
    ("y ~ I(t - 1)", DATA.assign(t=DATES), {}, "'t' holds dates"),
    ("y ~ t", DATA.assign(t=DATES.dt.date), {}, "'t' holds dates"),
    ("y ~ t", DATA.assign(t=DATES - DATES[0]), {}, "'t' holds dates"),
    ("y ~ t", DATA.assign(t=DATES.dt.strftime("%d.%m.%Y")), {}, "'t' holds dates"),
    ("y ~ t", DATA.assign(t=[[1]] * 120), {}, "'t' holds lists"),
    ("y ~ t", DATA.assign(t=1j), {}, "Complex"),
    ("y ~ x", pd.concat([DATA, DATA["x"]], axis=1), {}, "2 columns called 'x'"),
    ("y ~ Intercept", DATA.assign(Intercept=DATA["x"]), {}, "both be called"),
    ("y ~ Count", DATA, {}, "Did you mean 'count'"),
    ("y ~ dose-mg", DATA.assign(**{"dose-mg": 1}), {}, "'dose-mg', put it in backticks"),
    ("y ~ x", DATA.rename(columns={"x": " x"}), {}, "outer spaces"),
    ("y ~ x", DATA.assign(x=np.nan), {}, "No row is left.*'x'"),
    ("y ~ x", DATA.iloc[:0], {}, "0 sample"),
    ("y ~ x", DATA.assign(y=2), {}, "constant.*row 0.*gaussian"),
    ("event ~ x", DATA.assign(event=1), {"family": "bernoulli"}, "constant.*bernoulli"),
    ("cbind(n, 0) ~ x", DATA, {}, "constant.*binomial"),
    ("count ~ x", with_value(DATA, "count", 3, -1), {"family": "poisson"}, "poisson.*row 3"),
    ("count ~ x", with_value(DATA, "count", 3, 0.5), {"family": "poisson"}, "poisson.*row 3"),
    ("y ~ x", with_value(DATA, "y", 3, 0), {"family": "gamma"}, "gamma.*row 3"),
    ("cbind(count, n - count) ~ x", with_value(DATA, "count", 3, 99), {}, "binomial.*row 3"),
    ("cbind(count, k) ~ x", with_value(DATA, "k", 3, 0.5), {}, "whole numbers.*row 3"),
    ("cbind(k, n - k) ~ x", with_value(DATA, "n", 3, 0), {}, "binomial.*row 3"),
    ("count ~ x", DATA, {"family": "binomial"}, "trials"),
    ("a ~ x", DATA, {"family": "bernoulli"}, "3 classes"),
    ("b ~ x", DATA, {}, "classifier"),
    ("y ~ (1 | g)", DATA.assign(g=5), {}, "'g' has only one level"),
    ("y ~ (1 | g)", DATA.assign(g=range(120)), {}, "'g' has one row per level"),
    ("y ~ x * z", DATA.iloc[:4], {}, "Too few rows"),
    ("y ~ x", DATA, {"trials": "n"}, "would be ignored"),
    ("event ~ x", DATA, {"family": "bernoulli", "trials": "n"}, "would be ignored"),
    ("count ~ x", DATA, {"family": "poisson", "precision": "n"}, "would be ignored"),
    ("y ~ x", DATA, {"family": "exponential", "precision": "n"}, "would be ignored"),
    ("cbind(k, n) ~ x", DATA, {"trials": "n"}, "already gives the trials"),
    ("cbind(k, n) ~ x", DATA, {"family": "poisson"}, "family='binomial'"),
    ("y ~ x", DATA, {"precision": "x"}, "precision must be above 0"),
    ("y ~ x", DATA, {"precision": DATA["n"]}, "name of a column"),
    ("y ~ x", DATA, {"sample_weight": DATA["x"]}, "not negative"),
    ("y ~ x", DATA, {"sample_weight": "n"}, "must be numbers"),
    ("y ~ x", DATA, {"sample_weight": np.full(120, 1 / 128)}, "frequencies"),
    ("y ~ x", DATA, {"missing": "omit"}, "missing must be"),
    ("y ~ x", DATA, {"context": np}, "context must be"),
    ("log(y) ~ x", DATA, {"y": DATA["y"]}, "TransformedTargetRegressor"),
    ("y ~ x", DATA, {"y": DATA["y"][1:]}, "inconsistent"),
]


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"), ERRORS, ids=[e[3] for e in ERRORS]
)
def test_bad_data_is_explained(formula, data, options, message):
    with pytest.raises(ValueError, match=message):
        build(formula, data, **options)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (with_value(DATA, "a", 3, "w"), "'a' has levels that were not seen in training: 'w'"),
        (with_value(DATA, "k", 3, 9), r"'C\(k\)' has levels .*: 9"),
        (DATA.assign(a=1.5), "'a' has levels"),
        (DATA.astype({"event": str}), "'event' holds text"),
        (with_value(DATA, "x", 3, np.inf), "row 3"),
        (DATA.drop(columns="z"), "no column 'z'"),
        (DATA.drop(columns="g"), "no column 'g'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_new_data_is_explained(new, message):
    with pytest.raises(ValueError, match=message):
        build(FORMULA)[0].transform(new)


@pytest.mark.parametrize(
    ("term", "labels"),
    [
        ("t", ["0", "1", "2", "3+"]),
        ("t", ["1", "2", "3", "10"]),
        ("t", ["0.5", "1.5", "2", "control"]),
        ("t", ["0-10", "10-20", "20-30", "30-40"]),
        ("t", ["$5-$9", "<b>", "f(x)", "a:b"]),
        ("C(t)", ["0,5", "1,5", "2", "3.0"]),
        ("C(t)", list(pd.date_range("2020", periods=4))),
    ],
)
def test_codes_are_factors_and_shown_as_typed(term, labels):
    spec, _ = build(f"y ~ {term}", DATA.assign(t=labels * 30))
    assert spec.coef_names[1:] == [f"{term}[T.{label}]" for label in sorted(labels)[1:]]


@pytest.mark.parametrize(
    "name", ["a b", "f(x)", "<b>", "$5-$9", "1/0", "x`y", "it's", "#", "a\\n", "~"]
)
def test_a_columns_name_is_never_code(name):
    data = DATA[["y", "x"]].rename(columns={"x": name})
    for spec, problem in (build("y ~ .", data), build(None, data, data["y"])):
        assert spec.coef_names == ["Intercept", name]
        np.testing.assert_array_equal(spec.transform(data).X, problem.X)


def test_backticks_work_in_every_part():
    names = {"y": "y (ms)", "x": "x-1", "z": "z z", "g": "g|id"}
    formula = "log(`{y}`) ~ `{x}`:I(`{z}`^2) + offset(`{z}`) + (`{x}` | `{g}`/b)"
    spec, problem = build(formula.format(**names), DATA.rename(columns=names))
    plain = build(formula.format(**{name: name for name in names}))[1]
    np.testing.assert_array_equal(
        rows_of(spec.transform(DATA.rename(columns=names), response=True)), rows_of(plain)
    )
    np.testing.assert_array_equal(rows_of(problem), rows_of(plain))


@pytest.mark.parametrize("formula", ["y ~ a", "y ~ (1 | a)"])
@pytest.mark.parametrize("label", ["P", " p"])
def test_labels_that_are_nearly_alike_are_named(formula, label):
    with pytest.warns(UserWarning, match=f"case or outer spaces.*'{label}', 'p'"):
        build(formula, with_value(DATA, "a", 3, label))


def test_a_new_group_that_is_nearly_a_known_one_is_named():
    with pytest.warns(UserWarning, match="'P' against 'p'"):
        build("y ~ (1 | a)")[0].transform(with_value(DATA, "a", 3, "P"))


def test_dates_can_be_converted_in_the_formula():
    data = DATA.assign(t=DATES, start=pd.Timestamp("2020-01-01"))
    _, problem = build(
        "y ~ 0 + t.dt.day + I((t - start).dt.days) + as.numeric(t > '2020-11-03')", data
    )
    expected = np.column_stack([DATES.dt.day, DATA["g"], DATES > "2020-11-03"])
    np.testing.assert_array_equal(problem.X, expected)


def test_factors_that_group_alike_are_named():
    with pytest.warns(UserWarning, match="'g' and 't' group the rows alike"):
        spec, _ = build("y ~ (1 | g) + (1 | t)", DATA.assign(t=DATES))
    assert spec.by == "g"


@pytest.mark.parametrize(
    ("rhs", "dropped"),
    [
        ("x + z + I(x - 2 * z)", ["I(x - 2 * z)"]),
        ("I(x + 1e6) + x", ["x"]),
        ("I(x * 1e-6) + I(x * 1e6) + z", ["I(x * 1e6)"]),
        ("I(0 * x + 0.1) + x", ["I(0 * x + 0.1)"]),
        ("0 + a + I(0 * x + 0.1)", ["I(0 * x + 0.1)"]),
        ("one + x", ["one[w]"]),
        ("a * cell", ["a[T.r]:cell[T.v]"]),
    ],
)
def test_later_aliased_columns_are_dropped_for_good(rhs, dropped):
    data = DATA.assign(one="w", cell=DATA["b"].where(DATA["a"] != "r", "u"))
    with pytest.warns(UserWarning, match="aliased") as caught:
        spec, problem = build(f"y ~ {rhs}", data)
    assert spec.parts[0].fixed.dropped == dropped
    assert dropped[0] in str(caught[0].message)
    assert sorted(j for each in spec.coef_terms.values() for j in each) == list(
        range(problem.X.shape[1])
    )
    np.testing.assert_array_equal(spec.transform(data.iloc[:1]).X, problem.X[:1])


@pytest.mark.parametrize(
    ("rhs", "width"),
    [
        ("year + I(year^2) + I(year^3)", 4),
        ("a * year", 6),
        ("0 + a + year + I(year^2)", 5),
        ("I(x * 1e6) + I(z * 1e-6) + I(k * 1e-30)", 4),
        ("I(x + 1.7e9)", 2),
        ("0 + I(0 * x + 2) + year", 2),
    ],
)
def test_units_and_origins_do_not_alias(rhs, width):
    assert build(f"y ~ {rhs}", DATA.assign(year=DATA["g"] + 1700))[1].X.shape[1] == width


@pytest.mark.parametrize(
    ("formula", "response", "classes"),
    [
        ("t ~ x", DATA["b"] == "v", None),
        ("t ~ x", (DATA["b"] == "v").astype("boolean"), None),
        ("t ~ x", DATA["b"], ["u", "v"]),
        ("t ~ x", pd.Categorical(DATA["b"].map({"u": "z", "v": "a"}), ["z", "m", "a"]), ["z", "a"]),
        ("t == 'v' ~ x", DATA["b"], None),
        ("I(t > 1) ~ x", (DATA["b"] == "v") * 5, None),
        ("factor(t) ~ x", (DATA["b"] == "v") + 1, [1, 2]),
    ],
)
@pytest.mark.parametrize("family", ["bernoulli", "binomial"])
def test_true_or_the_second_class_is_the_event(formula, response, classes, family):
    data = DATA.assign(t=response)
    spec, problem = build(formula, data, family=family)
    np.testing.assert_array_equal(problem.y, DATA["b"] == "v")
    assert (spec.classes if classes is None else spec.classes.tolist()) == classes
    for row in range(4):
        assert spec.response(data.iloc[[row]])[0, 0] == problem.y[row]


def test_counts_come_from_cbind_or_trials_and_empty_rows_do_not_count():
    data = with_value(with_value(DATA, "n", 3, 0), "count", 3, 0).eval("failures = n - count")
    expected = build("count ~ scale(x)", DATA.drop(index=3), family="binomial", trials="n")
    for left in ("cbind(count, n - count)", "cbind(count, failures)"):
        spec, _ = result = build(f"{left} ~ scale(x)", data)
        assert_same(result, expected)
        assert spec.families == expected[0].families
        assert spec.same_rows(expected[0])
        assert np.isnan(spec.transform(DATA[["x"]]).size).all()
    spec, _ = build("cbind(count, n - count) ~ x")
    np.testing.assert_array_equal(spec.transform(DATA[["x", "n"]]).size, DATA["n"])


def test_one_row_per_level_is_overdispersion_in_a_count_model():
    _, problem = build("count ~ (1 | g)", DATA.assign(g=range(120)), family="poisson")
    assert problem.factors[0].n_levels == 120


MANY = " + ".join(f"I(x + {i})" for i in range(100))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ id",
        "y ~ C(pair)",
        "y ~ C(g) * C(block)",
        "y ~ (C(block) | g)",
        "y ~ poly(x, 1e9, raw=TRUE)",
        "y ~ bs(x, df=1e6)",
        "y ~ cr(x, 1000000)",
        f"y ~ ({MANY})^3",
        "y ~ " + "*".join(f"I(x + {i})" for i in range(30)),
        "y ~ " + "(" * 5000 + "x" + ")" * 5000,
        "y ~ I(" + "-" * 5000 + "x)",
        "y ~ I(" + "x * " * 5000 + "x)",
        "y ~ x" + " + x" * 50_000,
    ],
    ids=lambda formula: formula[:30],
)
def test_too_large_a_model_is_refused_before_its_memory_is_taken(formula):
    rows = np.arange(20_000)
    data = tidy(len(rows)).assign(id=[f"id{i}" for i in rows], pair=rows // 2, block=rows // 20)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit"):
            build(formula, data)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_the_spec_is_plain_data():
    formula = f"{FORMULA} + C(b, Sum) + cr(count, 2, constraints='center') + I(n - n.mean())"
    spec, problem = build(formula, DATA.assign(g=DATES))
    saved = pickle.dumps(saving.dump({"design_": spec}, []))
    assert not any(
        name in saved for name in (b"formulaic", b"pandas", b"scipy", b"_formula", b"_models")
    )
    loaded = saving.load(pickle.loads(saved))["design_"]
    new = loaded.transform(DATA.assign(g=DATES), response=True)
    np.testing.assert_allclose(rows_of(new), rows_of(problem))


@pytest.mark.parametrize(
    ("saved", "read", "message"),
    [
        ({"encoding": "utf-8-sig"}, {}, None),
        ({"sep": ";", "decimal": ","}, {"sep": ";", "decimal": ","}, None),
        ({"sep": ";", "decimal": ","}, {"sep": ";"}, "'y' holds text.*decimal"),
        ({"sep": ";"}, {}, "no column 'y'.*separator"),
        ({"sep": "\t"}, {}, "no column 'y'.*separator"),
        ({}, {"dtype": str}, "'y' holds text"),
    ],
)
def test_a_spreadsheets_file_gives_the_clean_arrays_or_names_the_column(saved, read, message):
    file = io.BytesIO()
    # With the blank rows that a spreadsheet leaves at the end.
    DATA.reindex(range(123)).to_csv(file, index=False, **saved)
    data = pd.read_csv(io.BytesIO(file.getvalue()), **read)
    if message is None:
        assert_same(build(FORMULA, data), build(FORMULA))
    else:
        with pytest.raises(ValueError, match=message):
            build(FORMULA, data)


def test_the_readers_that_other_models_use():
    data = with_value(with_value(DATA, "x", 2, None), "a", 4, " ")
    with pytest.warns(UserWarning, match=r"Dropped 2 of 120 rows .*'x': 1, 'a': 1"):
        assert np.flatnonzero(~complete_rows(data, ["x", "a", "z"])).tolist() == [2, 4]
    np.testing.assert_array_equal(numeric_column(data.convert_dtypes(), "x"), data["x"])
    with pytest.raises(ValueError, match=r"'x' is infinite .* row 2"):
        numeric_column(with_value(DATA, "x", 2, np.inf), "x")
    x, z = data["x"].to_numpy(), data["z"].to_numpy()
    assert fingerprint(x, z) == fingerprint(np.column_stack([x, z])[::-1])
    assert len({fingerprint(x, z), fingerprint(z, x), fingerprint(x, z[::-1])}) == 3


def test_fingerprints_tell_rows_apart_but_not_models():
    spec, _ = build("event ~ x + (1 | g)", family="bernoulli")
    assert spec.same_rows(build("event ~ a + scale(x)", DATA[::-1], family="bernoulli")[0])
    for column in ("event", "x", "g"):
        other = DATA.assign(**{column: np.roll(DATA[column], 1)})
        assert not spec.same_rows(build("event ~ x + (1 | g)", other, family="bernoulli")[0])
        assert not spec.is_training_data(other)
    assert not spec.is_training_data(DATA[1:])
