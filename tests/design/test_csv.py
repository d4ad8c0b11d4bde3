"""A file saved another way, and read with plain read_csv, gives the same fit or a message that names the cause."""

import io
import re
import unicodedata

import numpy as np
import pandas as pd
import pytest
from samples import assert_same, by_formula, by_matrix, sample

from ncreg import DataError, DataWarning

DATA = sample().assign(z=lambda d: (d.z * 700).round(2), g=lambda d: d.g.replace("a", "Zürich"))
TEXT = DATA.to_csv(index=False, lineterminator="\n")
HEADER, *ROWS = TEXT.splitlines()


@pytest.fixture(params=["y ~ .", "y ~ x + log(z) + k + g + h + b"])
def fit(request):
    def read_and_fit(text, **options):
        return by_formula(pd.read_csv(io.BytesIO(text.encode()), **options), request.param)

    return read_and_fit


def lines(*parts):
    return "\n".join(parts)


def spelt(column, spell):
    return DATA.assign(**{column: DATA[column].map(spell)}).to_csv(index=False)


def with_cell(column, text):
    return DATA.assign(**{column: DATA[column].astype(object).where(DATA.index != 4, text)}).to_csv(index=False)


HARMLESS = {
    "byte-order mark": "\ufeff" + TEXT,
    "Windows line ends": TEXT.replace("\n", "\r\n"),
    "all in quotes": DATA.to_csv(index=False, quoting=1),
    "exponents": spelt("z", "{:.8e}".format),
    "whole numbers with a point": spelt("k", "{:.1f}".format),
    "booleans in capitals": TEXT.replace("True", "TRUE").replace("False", "FALSE"),
    "empty rows": lines(HEADER, "", *ROWS[:9], ",,,,,,", *ROWS[9:], ",,,,,,", ""),
}


@pytest.mark.parametrize("kind", HARMLESS)
def test_harmless_differences(fit, kind):
    assert_same(fit(HARMLESS[kind]), fit(TEXT))


def european(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def advised(**options):
    return ", ".join(f"{name}={value!r}" for name, value in options.items()), options


# The file, what the message must say, and the options that then give the clean fit.
MISREAD = {
    "semicolons": (DATA.to_csv(index=False, sep=";"), *advised(sep=";")),
    "tabs": (DATA.to_csv(index=False, sep="\t"), *advised(sep="\t")),
    "bars": (DATA.to_csv(index=False, sep="|"), *advised(sep="|")),
    "spaces": (DATA.to_csv(index=False, sep=" "), r"sep=r'\s+'", {"sep": r"\s+"}),
    "decimal commas": (DATA.to_csv(index=False, sep=";", decimal=","), "decimal=','", {"sep": ";", "decimal": ","}),
    "commas in thousands": (spelt("z", "{:,.2f}".format), *advised(thousands=",")),
    "spaces in thousands": (spelt("z", lambda v: f"{v:,.2f}".replace(",", " ")), *advised(thousands=" ")),
    "apostrophes in thousands": (spelt("z", lambda v: f"{v:,.2f}".replace(",", "'")), *advised(thousands="'")),
    "a title": (lines("Survey of 2020", HEADER, *ROWS), "skiprows=", {"skiprows": 1}),
    "a title and an empty row": (lines("Survey,,,,,,", ",,,,,,", HEADER, *ROWS), "skiprows=", {"skiprows": 2}),
    "Excel's sep line": (lines("sep=,", HEADER, *ROWS), "skiprows=", {"skiprows": 1}),
    "a row of units": (lines(HEADER, "cm,EUR,n,-,-,-,kg", *ROWS), "skiprows=", {"skiprows": [1]}),
    "a row of some units": (lines(HEADER, "cm,EUR,n,,,,kg", *ROWS), "skiprows=", {"skiprows": [1]}),
    "a repeated header": (lines(HEADER, *ROWS[:9], HEADER, *ROWS[9:]), "is repeated", {"skiprows": [10]}),
    "no header": (lines(*ROWS), "names=", {"names": list(DATA)}),
    "spaces after commas": (TEXT.replace(",", ", "), *advised(skipinitialspace=True)),
    "dollars": (spelt("z", "${}".format), "converters=", {"converters": {"z": lambda s: float(s[1:])}}),
    "per cent": (spelt("z", "{}%".format), "converters=", {"converters": {"z": lambda s: float(s[:-1])}}),
    "units": (spelt("z", "{} kg".format), "converters=", {"converters": {"z": lambda s: float(s[:-3])}}),
}


@pytest.mark.parametrize("kind", MISREAD)
def test_a_misread_file_is_refused_with_advice_that_works(fit, kind):
    text, message, options = MISREAD[kind]
    with pytest.raises(DataError, match=re.escape(message)):
        fit(text)
    assert_same(fit(text, **options), fit(TEXT))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (spelt("z", lambda v: str(v).replace(".", ",")), "decimal commas"),
        (spelt("z", european), "decimal=',', thousands='.'"),
        (spelt("z", lambda v: f"{v:,.0f}"), "thousands=',' or decimal=','"),
        (spelt("x", lambda v: str(v).replace("-", "−")), "minus sign"),
        (spelt("x", lambda v: f"({-v})" if v < 0 else v), "minus sign"),
        (spelt("x", lambda v: f"{-v}-" if v < 0 else v), "minus sign"),
        (spelt("z", lambda v: "below limit" if v < 2800 else v), "because of 'below limit'"),
        (with_cell("z", "about 7"), "because of 'about 7'"),
        (with_cell("z", "７．５"), "because of '７．５'"),
        (with_cell("z", " "), "skipinitialspace=True"),
        (TEXT.replace(HEADER, HEADER.upper()), "Did you mean 'Y'"),
        (TEXT.replace(HEADER, HEADER + " "), "There is 'y ', with spaces"),
        (HEADER, "0 rows"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_other_faults_are_named(fit, text, message):
    with pytest.raises(DataError, match=re.escape(message)):
        fit(text)


@pytest.mark.parametrize("mark", ["n.a.", ".", "-", "?", "missing", "#DIV/0!", "\\N", "unknown"])
@pytest.mark.parametrize("column", ["z", "k", "y"])
def test_a_mark_for_missing_values_among_numbers(fit, column, mark):
    with pytest.raises(DataError, match=rf"'{column}' holds numbers.*{re.escape(f'na_values={[mark]!r}')}"):
        fit(with_cell(column, mark))
    assert fit(with_cell(column, mark), na_values=[mark]).nobs == 89


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (with_cell("g", "?"), "na_values=['?']"),
        (with_cell("b", "n.a."), "na_values=['n.a.']"),
        (with_cell("x", -999), "na_values=[-999]"),
        (with_cell("y", 9999), "na_values=[9999]"),
        (with_cell("g", unicodedata.normalize("NFD", "Zürich")), "Unicode form"),
        (lines(HEADER, *ROWS, "1,9,9,Total,u,True,9"), "labelled 'Total'"),
        (lines(HEADER, *ROWS, f"1,9,9,b,u,True,{DATA.y.sum()}"), "the sum of the others"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_doubtful_values_are_warned_of(fit, text, message):
    with pytest.warns(DataWarning, match=re.escape(message)):
        fit(text)


def test_a_byte_order_mark_read_in_another_encoding():
    with pytest.raises(DataError, match="utf-8-sig"):
        by_formula(DATA.rename(columns={"x": "ï»¿x"}), "y ~ x")


def test_separators_at_the_ends_of_lines():
    padded = pd.read_csv(io.StringIO(TEXT.replace("\n", ",\n")))
    for fit in (by_formula, by_matrix):
        with pytest.warns(DataWarning, match=r"leave out 'Unnamed: 7'.*separator at the end"):
            assert_same(fit(padded), fit(padded.iloc[:, :-1]))
    with pytest.raises(DataError, match="'Unnamed: 7' is empty"):
        by_formula(padded, "y ~ x + `Unnamed: 7`")
    # With none in the header, every column moves to the left.
    shifted = pd.read_csv(
        io.StringIO(lines("y,x,z,k", *DATA[list("yxzk")].to_csv(lineterminator=",\n", index=False).split()[1:]))
    )
    with pytest.warns(DataWarning, match="index_col=False"):
        by_formula(shifted, "y ~ x")


def test_decimal_commas_taken_for_separators():
    rows = (f"{y:.2f},{x:.2f}".replace(".", ",") for y, x in np.array(DATA[["y", "x"]]))
    with pytest.warns(DataWarning, match="decimal commas are taken for separators"):
        by_formula(pd.read_csv(io.StringIO(lines("y,x", *rows))))


def test_a_response_that_the_file_holds_twice():
    with pytest.warns(DataWarning, match=r"'y\.1' is among the predictors, and equals the response"):
        by_formula(pd.read_csv(io.StringIO(DATA[["y", "x", "y"]].to_csv(index=False))))
