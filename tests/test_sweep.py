import csv
import io
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import gpsq
from gpsq.sweeps.workers import worker_count

from .commands import invoke
from .support import cli, reference

CLEAN = "site,lam1,lam2,beta\nZürich,0.3,0.2,0.5\nOslo,0.125,0.6,0.25\n"
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows line ends": CLEAN.replace("\n", "\r\n").encode(),
    "old Mac line ends": CLEAN.replace("\n", "\r").encode(),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "separator line": ("sep=;\n" + CLEAN.replace(",", ";")).encode(),
    "quoted decimal commas": (
        'site,lam1,lam2,beta\nZürich,"0,3","0,2","0,5"\nOslo,"0,125","0,6","0,25"'.encode()
    ),
    "headers": CLEAN.replace("lam1,lam2,beta", " Lam 1 ,λ_2 (per slot), BETA").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n").encode(),
    "title": ("Links, by beta\n\n" + CLEAN).encode(),
    "trailing commas": CLEAN.replace("\n", ",,\n").encode(),
}


def swept(tmp_path, content, **options):
    source, output = tmp_path / "in.csv", tmp_path / "out.csv"
    source.write_bytes(content if isinstance(content, bytes) else content.encode())
    gpsq.sweep_file(gpsq.load("poisson"), source, output, **options)
    return output.read_text(encoding="utf-8")


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_one_row_out_for_each_row_in(tmp_path):
    found = rows(swept(tmp_path, CLEAN, of="delay"))
    expected = gpsq.load("poisson")(lam1=[0.3, 0.125], lam2=[0.2, 0.6]).mean(
        [0.5, 0.25], of="delay"
    )
    assert [row["site"] for row in found] == ["Zürich", "Oslo"]
    assert [[float(row[f"delay{j}"]) for row in found] for j in (1, 2)] == expected.value.tolist()


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them(tmp_path, form):
    assert swept(tmp_path, SAVED[form]) == swept(tmp_path, CLEAN)


def test_code_pages(tmp_path):
    with pytest.warns(UnicodeWarning, match="--encoding"):
        assert swept(tmp_path, CLEAN.encode("cp1252")) == swept(tmp_path, CLEAN)
    assert "Омск" in swept(
        tmp_path, CLEAN.replace("Zürich", "Омск").encode("cp1251"), encoding="cp1251"
    )


def test_a_bad_row_gets_its_reason(tmp_path):
    lines = {
        "0.6,0.6,0.5": "unstable",
        "abc,0.1,0.5": "lam1 is 'abc', which is not a number",
        "1_0,0.1,0.5": "not a number",
        "0.1,,0.5": "lam2 is empty",
        "0.1,0.1": "beta is empty",
        "0.1,0.1,7": "beta is outside",
        "0,1,0,2,0,5": "more cells than the header: 2 | 0 | 5",
        '"1,000",0.1,0.5': "decimals or thousands",
        "10%,0.1,0.5": "",
    }
    found = rows(swept(tmp_path, "lam1,lam2,beta\n" + "\n".join(lines), chunk=4))
    for row, cause in zip(found, lines.values(), strict=True):
        assert cause in row["reason"]
        assert bool(row["queue1"]) == (not cause) == (not row["reason"])


def test_formulas_stay_text(tmp_path):
    cells = ["=1+1", "+cmd", "-2+3", "@SUM(A1)", "-1.5", "a=b"]
    text = "=head,lam1,lam2\n" + "".join(f"{cell},0.1,0.1\n" for cell in cells) + "x,=A1,0.1\n"
    found = rows(swept(tmp_path, text, constants={"beta": 0.5}))
    assert [row["'=head"] for row in found[:6]] == [
        "'=1+1",
        "'+cmd",
        "'-2+3",
        "'@SUM(A1)",
        "-1.5",
        "a=b",
    ]
    assert found[6]["lam1"] == "'=A1"


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("", {}, "empty"),
        ("lam1,beta\n0.1,0.5\n", {}, "missing parameter 'lam2'"),
        ("lam1,lam2\n0.1,0.5\n", {}, "beta is missing"),
        ("lam1,LAM1,lam2,beta\n", {}, "two columns"),
        (CLEAN, {"constants": {"beta": 0.5}}, "both as a column"),
        (CLEAN, {"constants": {"mu": 0.5}}, "unknown parameter"),
        (CLEAN, {"method": "fast"}, "method must be"),
        (CLEAN + '"open,0.1,0.1,0.1\nx,0.1,0.1,0.1\n', {"chunk": 1}, "line 4.*never closed"),
        (CLEAN.replace("Oslo", "Os\0lo"), {}, "line 3 holds a NUL byte"),
        (b"PK\x03\x04rest", {}, "Excel"),
    ],
)
def test_a_bad_file_leaves_the_old_output(tmp_path, content, options, cause):
    (tmp_path / "out.csv").write_text("old")
    with pytest.raises(gpsq.InputError, match=cause):
        swept(tmp_path, content, **options)
    assert (tmp_path / "out.csv").read_text() == "old"
    assert {path.name for path in tmp_path.iterdir()} == {"in.csv", "out.csv"}


def test_a_column_that_may_be_a_service_rate(tmp_path):
    with pytest.warns(UserWarning, match="rename column 'mue1'"):
        swept(tmp_path, "lam1,lam2,beta,mue1,mu2\n0.1,0.1,0.5,0.5,1\n")


def test_memory_does_not_grow_with_the_file(tmp_path):
    peaks = []
    for count in (10_000, 50_000):
        (tmp_path / "in.csv").write_text(
            "lam1,lam2,beta\n" + ("0.1,0.2,0.5" + " " * 200 + "\n") * count
        )
        tracemalloc.start()
        gpsq.sweep_file(gpsq.load("continuous"), tmp_path / "in.csv", tmp_path / "out.csv")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_dataframes_and_threads():
    frame = pd.DataFrame({"lam1": np.linspace(0, 0.8, 50), "lam2": 0.3, "beta": 0.4})
    with ThreadPoolExecutor(2) as pool:
        found = gpsq.sweep(gpsq.load("poisson"), frame, executor=pool, chunk=7)
    expected = gpsq.load("poisson")(frame[["lam1", "lam2"]], on_invalid="nan").mean(0.4)
    np.testing.assert_array_equal(found.value, expected.value)
    assert "unstable" in found.reason[-1]


def test_the_options_reach_the_solver():
    case = reference("stationary")[0]
    points = case["params"] | {"beta": [row["beta"] for row in case["rows"]]}
    found = gpsq.sweep(
        gpsq.load("binomial"), points, of="delay", method="exact", rtol=1e-9, chunk=2
    )
    delays = np.divide([row["mean"] for row in case["rows"]], [points["lam1"], points["lam2"]])
    np.testing.assert_allclose(found.value.T, delays, rtol=1e-9)
    assert set(found.method) == {"exact"}


def test_the_command_with_processes(tmp_path):
    (tmp_path / "in.csv").write_text("lam1\n0.3\n0.9\n")
    result = cli(
        "sweep", "poisson", "in.csv", "lam2=0.2", "--beta", "0.5", "--workers", "2", cwd=tmp_path
    )
    assert rows(result.stdout)[0]["queue1"] == rows(swept(tmp_path, CLEAN))[0]["queue1"]
    assert "1 of 2 rows" in result.stderr
    assert (
        "replace the input"
        in cli("sweep", "poisson", "in.csv", "-o", "in.csv", cwd=tmp_path, ok=False).stderr
    )


def test_dask_workers_with_empty_caches(tmp_path, monkeypatch):
    from dask.distributed import Client, LocalCluster

    evaluator = gpsq.build(gpsq.Model("a*(z1 - 1) + b*(z2^2 - 1)", time="continuous"), order=2)
    points = {"a": np.linspace(0.1, 0.5, 40), "b": 0.2}
    monkeypatch.setenv("GPSQ_CACHE_DIR", str(tmp_path / "workers"))
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    loopback = {"dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            2, 1, scheduler_kwargs=loopback, worker_dashboard_address=None, **options
        ) as cluster,
        Client(cluster) as client,
    ):
        assert worker_count(client.get_executor()) == 2
        found = gpsq.sweep(evaluator, points, 0.4, executor=client.get_executor(), chunk=5)
    np.testing.assert_array_equal(found.value, evaluator(points).mean(0.4).value)
    assert list((tmp_path / "workers").glob("*/entry.json"))


def test_labels_are_passed_over_but_misspelt_parameters_are_not():
    evaluator, points = gpsq.load("poisson"), {"lam1": [0.3], "lam2": [0.2], "beta": [0.5]}
    plain = gpsq.sweep(evaluator, points).value
    assert (gpsq.sweep(evaluator, points | {"site": ["north"]}).value == plain).all()
    with pytest.raises(gpsq.InputError, match="did you mean 'mu1'"):
        gpsq.sweep(evaluator, points | {"mu_1": [0.5]})


@pytest.mark.parametrize(
    "label",
    [
        pd.date_range("2026-01-01", periods=2),
        pd.date_range("2026-01-01", periods=2, tz="UTC"),
        pd.to_timedelta([1, 2], unit="s"),
        [None, "south"],
        [np.nan, "south"],
        pd.array([None, "south"], dtype="string"),
        pd.Categorical([None, "south"]),
        [np.nan, np.nan],
        [True, False],
    ],
)
@pytest.mark.parametrize("count", [0, 2])
def test_columns_without_numbers_and_frames_without_rows(label, count):
    frame = pd.DataFrame({"label": label, "lam1": [0.3, 0.1], "lam2": 0.2, "beta": 0.5})
    expected = gpsq.load("poisson")(lam1=[0.3, 0.1], lam2=0.2).mean(0.5).value
    found = gpsq.sweep(gpsq.load("poisson"), frame[:count])
    np.testing.assert_array_equal(found.value, expected[:, :count])


def test_a_frame_of_headings_only():
    frame = pd.DataFrame(columns=["site", "lam1", "lam2", "beta"])
    assert gpsq.sweep(gpsq.load("poisson"), frame).value.shape == (2, 0)


def test_fractions(tmp_path):
    found = rows(swept(tmp_path, "lam1;lam2;beta\n1/3;0,5 / 2;2/3\n1/0;0;0\n1/2/2026;0;0\n"))
    expected = gpsq.load("poisson")(lam1=1 / 3, lam2=0.25).mean(2 / 3).value[0]
    assert float(found[0]["queue1"]) == expected
    assert "divides by zero" in found[1]["reason"]
    assert "not a number" in found[2]["reason"]
    (tmp_path / "in.csv").write_text("lam1\n1/3\n")
    printed = invoke(f"sweep poisson {tmp_path / 'in.csv'} lam2=0.5/2 --beta 2/3")
    assert float(rows(printed)[0]["queue1"]) == expected
