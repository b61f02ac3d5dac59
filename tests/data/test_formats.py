"""Compressed files, Stata and MATLAB, and the limits on size."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose

from tsm_jax.data.limits import MAX_BYTES
from tsm_jax.errors import InputError

TIDY = b"date,3m,10y\n2001-01,1.11,4\n2001-02,,4.25\n2001-03,2,5\n"
PERCENT = np.array([[1.11, 4], [np.nan, 4.25], [2, 5]])
DAYS = pd.to_datetime(["2001-01-31", "2001-02-28", "2001-03-30"])
DATENUMS = [day.toordinal() + 366 for day in DAYS]


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def stata(names, **options):
    file = io.BytesIO()
    frame = pd.DataFrame(PERCENT.astype("float32"), pd.Index(DAYS, name="date"), names)
    frame.to_stata(file, **options)
    return file.getvalue()


def matlab(**variables):
    file = io.BytesIO()
    scipy.io.savemat(file, variables, do_compression=True)
    return file.getvalue()


def workbook(**cells):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in TIDY.decode().splitlines():
        book.active.append(row.split(","))
    for place, value in cells.items():
        book.active[place] = value
    book.save(file)
    return file.getvalue()


FILES = {
    "gzip": (gzip.compress(TIDY), {}),
    "bzip2": (bz2.compress(TIDY), {}),
    "xz": (lzma.compress(TIDY), {}),
    "zip": (zipped({"a/y.csv": TIDY, "__MACOSX/a/._y.csv": "x", "README.txt": "x"}), {}),
    "zipped workbook": (zipped({"y.xlsx": workbook()}), {}),
    "old Stata": (stata(["y3m", "y10y"], version=114, convert_dates={"date": "tm"}), {}),
    "Stata labels": (
        stata(
            ["a", "b"], version=118, variable_labels={"a": "3-month yield", "b": "10-year yield"}
        ),
        {},
    ),
    "MATLAB matrix": (
        matlab(dates=DATENUMS, mats=[0.25, 10], yields=PERCENT),
        {"maturity_unit": "years"},
    ),
    "MATLAB struct": (
        matlab(s={"date": [200101, 200102, 200103], "maturity_months": [3, 120], "y": PERCENT.T}),
        {},
    ),
    "MATLAB vectors": (matlab(date=DATENUMS, y3m=PERCENT[:, 0], y10y=PERCENT[:, 1]), {}),
    "MATLAB bare": (
        matlab(y=PERCENT),
        {"first_date": "2001-01", "column_maturities": "y A=3m,y B=10y"},
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_one_table_in_every_format(reading, name):
    content, options = FILES[name]
    panel = reading(content, **options).panel
    assert panel.maturities == (0.25, 10)
    assert list(map(str, panel.dates)) == ["2001-01", "2001-02", "2001-03"]
    assert_allclose(100 * panel.yields, PERCENT, rtol=1e-12)


@pytest.mark.parametrize("name", FILES)
def test_a_file_cut_short_is_refused(reading, name):
    content, options = FILES[name]
    with pytest.raises(InputError):
        reading(content[: len(content) * 3 // 4], **options)


def test_the_name_within_an_archive_tells_the_kind(reading):
    assert reading(zipped({"par_yields.csv": TIDY})).kind == "par"


def test_unused_matlab_variables_are_named(reading):
    content = matlab(date=DATENUMS, y10y=PERCENT[:, 1], weights=np.eye(2))
    assert "a row for each date: weights" in " ".join(reading(content).notices)


REFUSED = {
    "2 tables, not one.*a.csv": zipped({"a.csv": TIDY, "b.csv": TIDY}),
    "one stray cell": workbook(XFD1048576=1),
    "format 7.3.*save -v7": b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM",
    "--maturity-unit": matlab(dates=DATENUMS, mats=[3, 12], yields=PERCENT),
    "may be MATLAB's day numbers": matlab(dates=[730131, 730228, 730330], y10y=PERCENT[:, 1]),
    "disagree": stata(["y3m", "y10y"], variable_labels={"y3m": "3 months", "y10y": "5 years"}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(reading, message):
    with pytest.raises(InputError, match=message):
        reading(REFUSED[message])


@pytest.mark.parametrize(
    "pack",
    [
        lambda content: gzip.compress(content, 1),
        lambda content: zipped({"y.csv": content}),
        lambda content: matlab(y=np.frombuffer(content, np.uint8)),
    ],
)
def test_the_size_limit_applies_after_unpacking(reading, pack):
    with pytest.raises(InputError, match="unpacks to more than the limit of 100 MB"):
        reading(pack(bytes(MAX_BYTES + 1)))
