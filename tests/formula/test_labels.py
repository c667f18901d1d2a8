import io
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skmixed._formula import fingerprints, spellings
from skmixed._formula.frame import as_table
from skmixed._formula.groups import learn_groups
from skmixed._models.dropout.design import build_dropout
from skmixed._models.dropout.visits import read_attendance
from tests.formula.helpers import assert_same, build, rows_of, tidy, with_value

pytestmark = pytest.mark.filterwarnings("error")

DATA = tidy()
CODES = (DATA["g"] - 300).to_numpy()
# These cross the end of summer time.
ZONED = pd.date_range("2024-10-26 20:00", periods=10, freq="h", tz="Europe/Paris")


def arrow_backed(data):
    return pa.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype)


CONTAINERS = {
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "arrow batch": pa.RecordBatch.from_pandas,
    "arrow backed": arrow_backed,
    "dict of polars": lambda d: pl.from_pandas(d).to_dict(),
    "dict of arrow": lambda d: {name: pa.array(column) for name, column in d.items()},
}


@pytest.mark.parametrize("convert", CONTAINERS.values(), ids=CONTAINERS)
def test_times_keep_their_zone(convert):
    data = with_value(DATA.assign(t=ZONED[CODES]), "t", 5, pd.NaT).assign(
        y=DATA["y"].mask(DATA.index == 5)
    )
    spec, problem = build("y ~ 0 + t.dt.hour + (1 | t)", convert(data))
    np.testing.assert_array_equal(problem.X[:, 0], data["t"].dt.hour.dropna())
    assert list(map(str, spec.factors[0].groups.labels)) == list(map(str, ZONED))
    for new in (data, convert(data)):
        np.testing.assert_array_equal(spec.factors[0].groups.encode(new)[:5], CODES[:5])


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.array, pa.chunked_array])
def test_a_response_keeps_its_zone(convert):
    y = pd.Series(ZONED[DATA["event"]])
    y = convert([y]) if convert is pa.chunked_array else convert(y)
    spec, problem = build("~ x", DATA[["x"]], y, family="bernoulli", classifier=True)
    assert list(map(str, spec.classes)) == list(map(str, ZONED[:2]))
    np.testing.assert_array_equal(problem.y, DATA["event"])


def test_polars_needs_no_pyarrow(monkeypatch):
    data = DATA.assign(t=ZONED[CODES])
    frame = pl.from_pandas(data).cast({"k": pl.Int64, "a": pl.Enum(list("pqr"))})
    for kind in (pl.DataFrame, pl.Series):
        monkeypatch.delattr(kind, "to_pandas")
        monkeypatch.delattr(kind, "to_arrow")
    formula = "y ~ k + a + t.dt.hour + (1 | t)"
    assert_same(build(formula, frame), build(formula, data))


def test_groups_saved_as_plain_utc_still_match_zoned_times():
    groups = learn_groups({"t": ZONED.tz_convert(None)}, "t")[0]
    saved = replace(groups, keeps_zones=False)
    np.testing.assert_array_equal(saved.encode(pl.from_pandas(ZONED.to_frame(name="t"))), range(10))
    with pytest.warns(UserWarning, match="Every label"):
        groups.encode({"t": ZONED})


@pytest.mark.parametrize("mark", ["NA", "N/A", "null", "nan", ".", "-", "None", " NA", "#DIV/0!"])
@pytest.mark.parametrize("rhs", ["a", "C(a)", "(1 | a)", "(0 + a | g)", "interaction(a, b)"])
def test_text_for_missing_is_named_and_kept(mark, rhs):
    data = DATA.assign(a=DATA["a"].replace("r", mark))
    with pytest.warns(UserWarning, match=f"has the label '{mark}'.*NaN"):
        assert build(f"y ~ {rhs}", data)[0].n_obs == len(data)


def test_text_for_missing_is_named_in_a_class_response():
    with pytest.warns(UserWarning, match="'b' has the label 'NA'"):
        build("b ~ x", DATA.replace({"b": {"u": "NA"}}), family="bernoulli", classifier=True)


@pytest.mark.parametrize(
    "labels",
    [
        ("none", "low", "high"),
        ("None", "Mild", "Severe"),
        ("Na", "K", "Nat"),
        ("+", "-", "0"),
        ("1.1", "1.10", "1.100"),
        ("0E1", "0E2", "#1"),
        ("2020-01", "2020-01-01", "2020Q1"),
        ("1001-01", "1001-99", "0000-01"),
        ("(a, b)", "(2, 1]", "PT"),
    ],
)
def test_ordinary_labels_raise_no_alarm(labels):
    data = DATA.assign(a=DATA["a"].map(dict(zip("pqr", labels, strict=True))))
    spec, _ = build("y ~ C(a) + (1 | a)", data)
    assert spec.factors[0].groups.encode({"a": ["other", labels[0]]})[0] == 3


TWINS = [
    ("308", "308.0"),
    ("308", "0308"),
    ("100000", "1e+05"),
    ("id 1", "id\u00a01"),
    ("id 1", "id  1"),
    ("id1", "id\u200b1"),
    ("id1", "\ufeffid1"),
    ("caf\u00e9", "cafe\u0301"),
    ("2020-01-01", "2020-01-01 00:00:00"),
]


@pytest.mark.parametrize(("one", "other"), TWINS)
def test_two_spellings_never_split_a_level_in_silence(one, other):
    data = DATA.assign(a=DATA["a"].replace("r", one))
    for rhs in ("C(a)", "(1 | a)", "(1 | g:a)"):
        with pytest.warns(UserWarning, match="differ only by") as caught:
            build(f"y ~ {rhs}", with_value(data, "a", 3, other))
        assert ascii(other) in str(caught[0].message)
    groups = build("y ~ (1 | a)", data)[0].factors[0].groups
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        codes = groups.encode({"a": [one, other]})
    assert codes[0] == codes[1] or ascii(other) in str(caught[0].message)


def test_a_spelling_matches_whatever_else_is_in_the_batch():
    groups = learn_groups({"g": ["308", "309"]}, "g")[0]
    np.testing.assert_array_equal(groups.encode({"g": ["308", "308.0", "309.00"]}), [0, 0, 1])


def test_a_leading_zero_makes_another_label_with_a_warning():
    with pytest.warns(UserWarning, match="'01' against '1'"):
        codes = learn_groups({"g": ["1", "2"]}, "g")[0].encode({"g": ["01", "2"]})
    np.testing.assert_array_equal(codes, [2, 1])


def test_a_look_alike_is_named_in_a_fixed_factor_and_in_a_comparison():
    data = DATA.assign(a=DATA["a"].replace("r", "r s"))
    new = with_value(data, "a", 3, "r\u00a0s")
    with pytest.raises(ValueError, match=r"not seen.*invisible.*'r\\xa0s' against 'r s'"):
        build("y ~ a", data)[0].transform(new)
    with pytest.warns(UserWarning, match="count as unequal"):
        build("y ~ I(a == 'r s')", new)


TYPED = {
    **{
        f"period {f}": pd.period_range("2019-11-04", periods=10, freq=f)
        for f in ("Y", "Q", "Q-MAR", "M", "W", "D", "h")
    },
    "whole intervals": pd.interval_range(0, 50, periods=10),
    "open intervals": pd.IntervalIndex.from_breaks([-np.inf, *np.arange(9) / 4, np.inf], "left"),
    "categorical intervals": pd.cut(np.arange(10), 10),
    "date intervals": pd.interval_range(pd.Timestamp("2020-01-01"), periods=10),
    "days": pd.to_timedelta(np.arange(10) * 3, "D"),
    "hours": pd.to_timedelta(np.arange(10) * 12 - 24, "h"),
    "dates": pd.date_range("2020-01-01", periods=10).date,
    "times": pd.date_range("2020-01-01", periods=10, freq="12h"),
    "zoned": ZONED,
}


def through_csv(data, **options):
    return pd.read_csv(io.StringIO(data.to_csv(index=False)), **options)


@pytest.mark.parametrize("labels", [*TYPED.values(), np.arange(10) > 4], ids=[*TYPED, "booleans"])
@pytest.mark.parametrize("options", [{}, {"dtype": {"t": str}}], ids=["inferred", "text"])
def test_labels_are_known_after_a_csv(labels, options):
    data = DATA.assign(t=labels[CODES])
    # Only the labels: some versions of pandas do not read a float's last bit back.
    read = data.assign(t=through_csv(data, **options)["t"].array)
    for trained, new in ((data, read), (read, data)):
        spec, problem = build("y ~ C(t) + (1 | t)", trained)
        expected = rows_of(problem)
        np.testing.assert_allclose(rows_of(spec.transform(new, response=True)), expected)
        assert build("y ~ C(t)", trained)[0].is_training_data(new)
        assert build("y ~ (1 | t)", trained)[0].is_training_data(new)
        assert not spec.is_training_data(new.assign(t=new["t"].array[::-1]))
        # Alone, a time at midnight is written as a date.
        alone = spec.transform(through_csv(data.iloc[:1], **options), response=True)
        np.testing.assert_allclose(rows_of(alone), expected[:1])


def test_periods_parsed_as_dates_are_known_but_days_are_not_months():
    months = TYPED["period M"]
    for trained, new in ((months, months.start_time), (months.start_time, months)):
        np.testing.assert_array_equal(
            learn_groups({"t": trained}, "t")[0].encode({"t": new}), range(10)
        )
    days = learn_groups({"t": pd.date_range("2019-11-01", periods=10)}, "t")[0]
    for new in (months, ["01/11/2019", "02/11/2019"]):
        with pytest.warns(UserWarning, match="Every label"):
            assert days.encode({"t": new}).min() == 10


@pytest.mark.parametrize("labels", TYPED.values(), ids=TYPED)
def test_visits_keep_their_order_after_a_csv(labels):
    data = DATA.assign(t=labels[CODES], id=DATA.index // 10)
    read, options = through_csv(data), {"visit": "t", "gaps": "raise", "missing": "drop"}
    for trained, new in ((data, read), (read, data)):
        spec, found = build_dropout(
            "y ~ (1 | id)", trained, None, hazard="1", target="1", context=None, **options
        )
        np.testing.assert_array_equal(found.attendance.visit, CODES)
        columns = {"subject": ["id"], "visits": spec.visits, "always": [], "at_risk": {}}
        again = read_attendance(as_table(new), np.ones(len(new), bool), **columns, **options)
        np.testing.assert_array_equal(again.visit, CODES)


SPELLED = st.lists(
    st.sampled_from([*"0127PpTtDdEeQaN+-./:([]), _?é\n", "true", "FALSE", "NA", "2024-01", "-02"]),
    min_size=1,
    max_size=4,
).map("".join)


@settings(derandomize=True, max_examples=500, deadline=None, database=None)
@given(st.lists(SPELLED | st.from_regex(r"\A[0-9]{1,18}\Z"), min_size=1, max_size=3))
def test_labels_read_in_bulk_are_read_as_each_alone(levels):
    assert spellings.folded(levels) == [spellings._fold(each) for each in levels]
    alone, digits = list(map(fingerprints._label_number, levels)), spellings.digit_values(levels)
    assert fingerprints._label_numbers(levels) == alone
    assert digits is None or digits.tolist() == alone
    marks = spellings._missing_marks(spellings._folded_texts(levels)[1], levels)
    assert marks == spellings._missing_marks(levels, levels)
    # A long list is first sifted as an array.
    assert spellings.not_plain(levels + ["id 7"] * 300) == spellings.not_plain(levels)


@pytest.mark.parametrize(
    "odd", ["P1D", "PT1H30M15S", "missing", "FALSE", "id  8", "long label ", "1e+05", "é1", "a\n1"]
)
def test_one_odd_label_is_found_among_many(odd):
    assert spellings.not_plain([f"P{i}" for i in range(300)] + [odd]) == [300]


@pytest.mark.parametrize("odd", ["", "1,2", "1 2", "-1", "1.5", "9" * 16, "9" * 20, "9" * 400, "٣"])
def test_only_runs_of_digits_are_read_as_numbers_in_bulk(odd):
    assert spellings.digit_values(["007", "12", "9" * 15]).tolist() == [7, 12, 10**15 - 1]
    assert spellings.digit_values(["007", odd, "12"]) is None


def test_identifiers_are_not_taken_for_durations():
    assert learn_groups(pd.DataFrame({"g": ["PT1", "PT10", "PT100"]}), "g")[0].n_levels == 3
