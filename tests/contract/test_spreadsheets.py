"""Files as spreadsheets save them, read by pandas: the clean fit, or an error with the column."""

import io

import pandas as pd
import pytest

from tests.contract import cases
from tests.contract.cases import READERS, assert_same_fit, each, fitted, trial

pytestmark = cases.strict
DATA = trial().replace({"arm": {"low": "léger"}})
CSV = DATA.to_csv(index=False)
EUROPEAN = DATA.to_csv(index=False, sep=";", decimal=",")
HEADER, *LINES = CSV.splitlines()
ANY = "'(y|x|t|gold|event)'"
BLANK = "," * HEADER.count(",")


def shown(column, style):
    return DATA.assign(**{column: DATA[column].map(style)}).to_csv(index=False)


def with_cell(column, text):
    values = DATA[column].astype(object).mask(DATA.index == 4, text)
    return DATA.assign(**{column: values}).to_csv(index=False)


def read(text, encoding="utf-8", **options):
    return pd.read_csv(io.BytesIO(text.encode(encoding)), **options)


CLEAN = {
    "byte-order mark": read(CSV, "utf-8-sig"),
    "Windows lines": read(CSV.replace("\n", "\r\n")),
    "UTF-16 and tabs": pd.read_csv(
        io.BytesIO(CSV.replace(",", "\t").encode("utf-16")), sep="\t", encoding="utf-16"
    ),
    "wrong code page": pd.read_csv(io.BytesIO(CSV.encode()), encoding="latin-1"),
    "decimal commas, declared": read(EUROPEAN, sep=";", decimal=","),
    "blank rows": read("\n".join([HEADER, *LINES[:9], BLANK, "", *LINES[9:], BLANK, BLANK])),
    "blank columns": read(CSV.replace("\n", ",,\n")),
    "saved index": read(DATA.to_csv()),
    "padded identifiers": read(shown("id", "{:06d}".format)),
    "exponents": read(shown("x", "{:.8E}".format)),
}
REFUSED = {
    "semicolons": (read(DATA.to_csv(index=False, sep=";")), "separator"),
    "semicolons and decimal commas": (read(EUROPEAN), "separator"),
    "decimal commas": (read(EUROPEAN, sep=";"), r"'(y|x|t|gold)'.*\d,\d"),
    "a title": (read(f"Trial results{BLANK}\n{CSV}"), "skiprows"),
    "spaces after commas": (read(CSV.replace(",", ", ")), "outer spaces"),
    "a repeated header": (read(CSV + CSV), ANY),
    "a row of units": (read("\n".join([HEADER, "#,d,kg,-,g,g,g,g,g,y/n", *LINES])), ANY),
    "thousands": (read(shown("x", lambda x: f"{1e4 * x:,.2f}")), r"'x'.*\d,\d"),
    "percentages": (read(shown("x", "{:.1%}".format)), "'x'.*%"),
    "currency": (read(shown("x", "${:.2f}".format)), r"'x'.*\$"),
    "a failed formula": (read(with_cell("x", "#DIV/0!")), "'x'.*#DIV/0!"),
    "a detection limit": (read(with_cell("x", "<0.01")), "'x'.*<0.01"),
}


@each(READERS)
@pytest.mark.parametrize("name", CLEAN)
def test_the_clean_fit(case, name):
    assert_same_fit(case.make().fit(CLEAN[name]), fitted(case))


@each(READERS)
@pytest.mark.parametrize("name", REFUSED)
def test_an_error_that_names_the_cause(case, name):
    data, message = REFUSED[name]
    with pytest.raises(ValueError, match=message):
        case.make().fit(data)


@each(READERS)
def test_booleans_beside_a_blank_row_are_still_numbers(case):
    data = DATA.assign(x=DATA["x"] > 0)
    text = data.to_csv(index=False).replace("True", "TRUE").replace("False", "FALSE")
    assert_same_fit(case.make().fit(read(text + BLANK)), case.make().fit(data))
