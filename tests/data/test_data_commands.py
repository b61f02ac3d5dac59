"""``tsm data``, with downloads from a server of made-up files on this computer."""

import contextlib
import functools
import gzip
import http.server
import io
import json
import subprocess
import sys
import threading
import zipfile

import numpy as np
import pandas as pd
import pytest
import tenacity
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import tsm_jax as tsm
from tsm_jax.cli.data_app import data_app
from tsm_jax.data.download import cache, sources, transfer
from tsm_jax.data.download.papers import PAPERS

MONTHS = pd.date_range("2001-01", periods=12, freq="ME")
PAGE = b"<!DOCTYPE html>\n<html><body>Please sign in</body></html>\n"


def fred(name, values):
    dates = pd.date_range("2001-01", "2001-12", freq="MS" if len(values) == 12 else "QS")
    return pd.Series(values, dates, name=name).to_csv(index_label="observation_date").encode()


def fed(code, years):
    days = pd.bdate_range("2001-01-01", "2001-12-31", name="Date")
    curve = pd.DataFrame({f"{code}{n:02}": days.month + n / 10 for n in years}, days)
    return b"A note\n\nSeries,Mnemonic\n\n" + curve.assign(TAU2=-999.99).to_csv().encode()


def workbook(rows, sheet="Sheet1"):
    file = io.BytesIO()
    pd.DataFrame(rows).to_excel(file, sheet_name=sheet, header=False, index=False)
    return file.getvalue()


def survey(name):
    rows = [[2001, quarter, 100, 103, 105 if quarter > 1 else "#N/A"] for quarter in range(1, 5)]
    return workbook([["YEAR", "QUARTER", f"{name}2", f"{name}5", f"{name}6"], *rows])


def bank_of_england():
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, months in [("curves/a new.xlsx", MONTHS[6:]), ("old.xlsx", MONTHS[:6])]:
            rows = [["years:", *range(1, 11)], *([end, *[end.month + 1] * 10] for end in months)]
            archive.writestr(name, workbook(rows, "4. spot curve"))
    return file.getvalue()


@pytest.fixture(scope="module")
def published():
    levels = {
        "CFNAI": np.arange(12) / 10,
        "MVMTD027MNFRBDAL": [4000] * 12,
        "FORLTTREASPOS99990": [800_000] * 12,
        "TREAST": [600_000] * 12,
        "CPIAUCSL": 100 * np.exp(0.03 * np.arange(12) / 12),
        "DEXUSUK": [1.5] * 12,
        "GBRCPIALLMINMEI": [70] * 12,
        "PCND": np.exp(0.05 * np.arange(4) / 4),
        "PCESV": 3 * np.exp(0.05 * np.arange(4) / 4),
        "DNDGRG3Q086SBEA": np.exp(0.03 * np.arange(4) / 4),
        "DSERRG3Q086SBEA": np.exp(0.03 * np.arange(4) / 4),
    }
    return {f"{name}.csv": fred(name, values) for name, values in levels.items()} | {
        "feds200628.csv": fed("SVENY", range(1, 11)),
        "feds200805.csv": fed("TIPSY", range(2, 21)),
        "mean_rgdp_level.xlsx": survey("RGDP"),
        "mean_pgdp_level.xlsx": survey("PGDP"),
        "glcnominalmonthedata.zip": bank_of_england(),
    }


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        self.server.agents.append(self.headers["User-Agent"])
        body, fault = self.server.files.get(self.path[1:]), self.server.fault
        fault = self.server.passing.pop(0) if self.server.passing else fault
        if isinstance(fault, tuple):
            self.send_response(fault[0])
            self.send_header("Retry-After", fault[1])
            self.end_headers()
        elif fault == "silence":
            self.server.stopping.wait(5)
        elif fault == "chunks":
            self.send_chunks(body)
        elif body is None or fault == "error":
            self.send_error(404 if body is None else 503)
        elif fault != "hang up":
            body = PAGE if fault == "page" else body
            self.send_response(200)
            if fault != "cut, no length":
                self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[:-2] if fault.startswith("cut") else body)

    def send_chunks(self, body):
        """Send 2 KB at a time, and count the bytes that leave before the client hangs up."""
        self.protocol_version, self.server.sent = "HTTP/1.1", 0
        self.send_response(200)
        for header in {"Transfer-Encoding": "chunked", **self.server.extra_headers}.items():
            self.send_header(*header)
        self.end_headers()
        with contextlib.suppress(ConnectionError):
            for start in [*range(0, len(body), 2048), len(body)]:
                chunk = body[start : start + 2048]
                self.wfile.write(b"%x\r\n%b\r\n" % (len(chunk), chunk))
                self.server.sent += len(chunk)

    def log_message(self, *arguments):
        """Keep the test output quiet."""


@pytest.fixture
def server(published):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.fault, server.requests = dict(published), "", []
        server.passing, server.agents, server.extra_headers = [], [], {}
        server.stopping = threading.Event()
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.stopping.set()
        server.shutdown()


def run(*arguments):
    return CliRunner().invoke(data_app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def pauses(monkeypatch):
    """The seconds that a download would have waited between its tries."""
    pauses = []
    retrying = functools.partial(tenacity.Retrying, sleep=pauses.append)
    monkeypatch.setattr(transfer.tenacity, "Retrying", retrying)
    return pauses


@pytest.fixture
def download(server, pauses, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    local = ["--mirror", f"http://127.0.0.1:{server.server_port}", "--cache", "cache", "--json"]
    return lambda *arguments: json.loads(run("download", *local, *arguments).stdout)


def built(name):
    return pd.read_csv(f"data/{name}.csv", index_col="date")


def test_a_file_is_fetched_once_and_renewed_on_request(download, server, tmp_path):
    assert download("fred:cfnai")["files"] == ["data/CFNAI.csv"]
    assert "cached copy" in download("fred:CFNAI", "--offline")["notices"][0]
    assert server.requests == ["/CFNAI.csv"]
    server.files["CFNAI.csv"] += b"2002-01-01,7\n"
    with pytest.raises(tsm.InputError, match="--overwrite"):
        download("fred:CFNAI", "--refresh")
    download("fred:CFNAI", "--overwrite")
    assert (tmp_path / "data/CFNAI.csv").read_bytes() == server.files["CFNAI.csv"]


def test_an_archive_is_unpacked(download):
    assert download("boe")["files"] == ["data/a new.xlsx", "data/old.xlsx"]


@pytest.mark.parametrize(
    ("name", "fault", "cause"),
    [
        ("fred:ABSENT", "", "HTTP status 404"),
        ("fred:CFNAI", "error", "HTTP status 503"),
        ("fred:CFNAI", "silence", "did not answer in time"),
        ("fred:CFNAI", "hang up", "no connection"),
        ("fred:CFNAI", "cut", "cut short"),
        ("fred:CFNAI", "cut, no length", "cut short"),
        ("fed-tips", "page", "web page"),
        ("spf", "page", "web page"),
        ("boe", "page", "cannot be unpacked"),
        ("boe", "cut, no length", "cannot be unpacked"),
    ],
)
def test_a_bad_reply_is_named_and_never_kept(download, server, tmp_path, name, fault, cause):
    server.fault = fault
    with pytest.raises(tsm.InputError, match=f"{cause}.* Get it from https://.* save it as cache"):
        download(name, "--timeout", 0.1 if fault == "silence" else 30)
    assert list(tmp_path.rglob("*.*")) == []


@pytest.mark.parametrize(
    ("faults", "waits"),
    [
        ([(429, ""), (500, ""), (503, "soon")], [1, 2, 4]),
        ([(429, "7"), (502, "Wed, 21 Oct 2015 07:28:00 GMT")], [7, 2]),
        (["silence", "hang up", "cut"], [1, 2, 4]),
    ],
)
def test_passing_faults_are_retried_with_back_off(download, server, pauses, faults, waits):
    server.passing = list(faults)
    download("fred:CFNAI", "--timeout", 1)
    assert pauses == waits
    assert_allclose(pd.read_csv("data/CFNAI.csv")["CFNAI"], np.arange(12) / 10)
    assert {agent.split()[0].split("/")[0] for agent in server.agents} == {"tsm_jax"}


@pytest.mark.parametrize(
    ("fault", "retries", "tries", "message"),
    [
        ((503, ""), 3, 4, "status 503. It was tried 4 times"),
        ((503, ""), 0, 1, "status 503. Get it"),
        ((429, "3600"), 3, 1, "asks for a wait of 3,600 s"),
        ((404, ""), 3, 1, "status 404"),
        ((403, ""), 3, 1, "403.*by hand.*https://www.bankofengland.*save it as cache"),
    ],
)
def test_lasting_faults_end_with_advice(download, server, fault, retries, tries, message):
    server.fault = fault
    with pytest.raises(tsm.InputError, match=message):
        download("boe", "--retries", retries)
    assert len(server.requests) == tries


def test_the_acm_input_is_built_from_the_parameters(download, server):
    months = pd.date_range("1981-01", periods=48, freq="ME", name="Date")
    funds = pd.Series(5 + np.sin(np.arange(48)), months, name="FEDFUNDS")
    level = (1 + 0.9 * funds).where(months.year > 1981, 12)
    flat = {"BETA0": level, "BETA1": 0, "BETA2": 0, "SVENY01": level, "TAU1": 1}
    server.files["feds200628.csv"] = pd.DataFrame(flat).to_csv().encode()
    server.files["FEDFUNDS.csv"] = funds.to_csv().encode()
    download("acm")
    table = built("us_acm_monthly")
    assert tsm.read_yields("data/us_acm_monthly.csv").maturities == tuple(np.arange(1, 121) / 12)
    assert_allclose(table["1m"], 1 + 0.9 * funds)
    assert_allclose(table["2m"], level)


def test_show_says_where_each_maturity_came_from_and_names_every_other_column(saved):
    others = [f"other {letter}" for letter in "abcdefghijklmnop"]
    path = saved(f"Title,10-year yield{',x' * 16}\ndate,10y,{','.join(others)}\n2001-01{',3' * 17}")
    text = run("show", path).stdout
    assert "10y from cell B2, '10y'; cell B1, '10-year yield'" in text
    assert ", ".join(others) in text
    cells = json.loads(run("show", path, "--json").stdout)["maturity_cells"]
    assert cells[0] == {"maturity": 10, "cell": "B2", "text": "10y"}
    stated = run("show", path, "--column-maturities", "other b=3m,B=5y", "--json")
    assert json.loads(stated.stdout)["maturities"] == [0.25, 5]


def test_a_failed_refresh_keeps_the_cached_file(download, server, tmp_path, monkeypatch):
    download("fred:CFNAI")
    monkeypatch.setattr(cache, "MAX_BYTES", 10)
    with pytest.raises(tsm.InputError, match="larger than the limit"):
        download("fred:CFNAI", "--refresh")
    assert (tmp_path / "cache/CFNAI.csv").read_bytes() == server.files["CFNAI.csv"]


def fetch_in_chunks(server, path, body, max_bytes):
    server.files["large"], server.fault = body, "chunks"
    url = f"http://127.0.0.1:{server.server_port}/large"
    transfer.fetch(url, path, timeout=30, retries=2, max_bytes=max_bytes)


@pytest.mark.parametrize(("size", "limit"), [(16_000_000, 100_000_000), (50_000, 50_000)])
def test_small_chunks_count_for_their_real_size(server, tmp_path, size, limit):
    body = np.random.default_rng(0).bytes(size)
    fetch_in_chunks(server, tmp_path / "large", body, limit)
    assert (tmp_path / "large").read_bytes() == body


@pytest.mark.parametrize("excess", ["sent", "declared", "compressed"])
def test_an_oversized_download_is_stopped_early(server, tmp_path, excess):
    body, limit = bytes(64_000_000), 1_000_000
    if excess == "declared":
        server.extra_headers, limit = {"Content-Length": str(len(body))}, len(body) - 1
    if excess == "compressed":
        server.extra_headers, body = {"Content-Encoding": "gzip"}, gzip.compress(body, 1)
    with pytest.raises(tsm.InputError, match="larger than the limit"):
        fetch_in_chunks(server, tmp_path / "large", body, limit)
    assert server.sent < 32_000_000  # The sockets' buffers hold a few megabytes.
    assert (server.requests, list(tmp_path.iterdir())) == (["/large"], [])


def test_offline_it_lists_every_file_and_checks_those_saved_by_hand(download, server, tmp_path):
    with pytest.raises(tsm.InputError, match=r"(?s)feds200628.csv and save.*id=CFNAI and save"):
        download("barillas-nimark", "--offline")
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache/CFNAI.csv").write_bytes(PAGE)
    with pytest.raises(tsm.InputError, match=r"web page.*delete this file"):
        download("fred:CFNAI", "--offline")
    assert server.requests == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fed-tip"], "Did you mean 'fed-tips'"),
        (["fred:../x"], "not a FRED id"),
        (["spf", "--timeout", "0"], "timeout must be"),
        (["spf", "--offline", "--refresh"], "cannot be refreshed offline"),
    ],
)
def test_bad_requests(download, arguments, message):
    with pytest.raises(tsm.InputError, match=message):
        download(*arguments)


def test_barillas_nimark_prefers_the_yields_fetched_by_hand(download, tmp_path):
    assert "LW_monthly.xlsx" in " ".join(download("barillas-nimark")["by_hand"])
    assert_allclose(built("us_zero_monthly")["5y"], MONTHS.month + 0.5)
    assert_allclose(built("us_activity_monthly")["cfnai"], np.arange(12) / 10)
    rows = [["", *(f" {n} m" for n in range(1, 121))], [200101, *[7] * 120]]
    (tmp_path / "cache/LW_monthly.xlsx").write_bytes(workbook(rows))
    assert "LW_monthly" not in " ".join(download("barillas-nimark", "--overwrite")["by_hand"])
    assert_allclose(tsm.read_yields("data/us_zero_monthly.csv").at("1m,10y"), [[0.07, 0.07]])


def test_kaminska_zinna(download, server):
    download("kaminska-zinna")
    assert_allclose(built("us_tips_monthly")["20y"], MONTHS.month + 2)
    assert_allclose(built("us_tips_month_end")["2y"], MONTHS.month + 0.2)
    assert_allclose(built("us_official_demand_monthly"), [[0.2, 0.15]] * 12)
    server.files["TREAST.csv"] = fred("TREAST", [600] * 12)
    with pytest.raises(tsm.InputError, match="TREAST must be in millions"):
        download("kaminska-zinna", "--refresh")


def test_bansal_shaliastovich(download, tmp_path):
    (tmp_path / "cache").mkdir()
    stocks = pd.DataFrame({"Price": 10.0 * MONTHS.month, "Dividend": 2}, MONTHS)
    stocks.to_csv(tmp_path / "cache" / sources.SHILLER.name)
    download("bansal-shaliastovich")
    macro, second_months = built("us_macro_quarterly"), np.array([2, 5, 8, 11])
    assert_allclose(macro["1y"], second_months + 0.1)
    assert_allclose(macro["growth_forecast"][:2], 100 * np.log([1.03 ** (4 / 3), 1.05]))
    assert_allclose(macro[["consumption_growth", "inflation"]][1:], [[2, 3]] * 3)
    assert_allclose(macro["log_price_dividend"], np.log(5 * second_months))
    assert len(tsm.read_yields("data/us_macro_quarterly.csv").series) == 5
    assert_allclose(built("uk_zero_monthly")["10y"], MONTHS.month + 1)
    assert_allclose(built("uk_fx_cpi_monthly"), [[1.5, 70]] * 12)


def test_macro_series_are_kept_from_before_the_first_yield(download, server):
    lines = server.files["feds200628.csv"].splitlines(keepends=True)
    first_half = tuple(b"2001-0%d" % month for month in range(1, 7))
    server.files["feds200628.csv"] = b"".join(x for x in lines if not x.startswith(first_half))
    download("bansal-shaliastovich")
    macro = built("us_macro_quarterly")
    assert macro["1y"].isna().tolist() == [True, True, False, False]
    assert_allclose(macro["inflation"][1:], 3)


def test_show_takes_every_reading_option(saved):
    path = saved("date,12,inflation\n01/02/2001,0.5,2\n01/03/2001,0.7,4\n")
    flags = "--maturity-unit months --date-order dmy --units percent --frequency annual --average"
    result = run("show", path, *flags.split(), "--json")
    shown = json.loads(result.stdout)
    assert (shown["dates"], shown["maturities"], shown["kind"]) == (["2001"], [1], "zero")
    assert_allclose([*shown["yields"], shown["series"]["inflation"]], [[0.006], [0.03]])
    assert "Note: Partial periods" in result.stderr


def test_show_gives_other_files_as_series_and_their_names_as_text(saved):
    path = saved("date,[bold]=A1\x1b[2J\n2001,1234.5\n2002,\n")
    assert json.loads(run("show", path, "--json").stdout)["series"] == {
        "[bold]=A1 [2J": [1234.5, None]
    }
    assert "series [bold]=A1 [2J" in run("show", path).stdout
    with pytest.raises(tsm.InputError, match="not named as yields"):
        run("show", path, "--maturities", "1")


def test_help_loads_nothing_heavy_and_names_every_download():
    script = "import sys, tsm_jax.cli.data_app; print({'jax', 'numpy', 'pooch'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
    words = "".join(run("download", "--help").stdout.replace("│", "").split())
    assert [name for name in [*sources.PUBLISHED, *PAPERS] if name not in words] == []
