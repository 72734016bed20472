"""Any formula and any model file give a model or a gpsq.Error, in bounded time and memory."""

import contextlib
import signal
import warnings

import pytest
import tomli_w
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import gpsq

# Many times what any input here takes: it only turns a hang into a failure. A number that fills
# the memory takes longer than this to compute.
CPU_SECONDS = 20
quick = settings(
    max_examples=150, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)

NUMBERS = ["0", "1", "2", "9", "24", "0.5", "0.999999", "0.666666667", "9999", "1e300", "1e-300"]
LEAVES = st.sampled_from([*NUMBERS, "z1", "z2", "z1", "(1 - z1)", "a", "k", "n", "e", "mu1"])
SHAPES = [
    *(f"({{}} {sign} {{}})" for sign in "+-*/^^"),
    *(f"{name}({{}})" for name in ("exp", "log", "sqrt", "-", "factorial")),
    "binomial({}, {})",
    "Sum({}, (k, 0, {}))",
    "Sum({}, (k, {}, oo))",
    "Product({}, (k, 1, {}))",
    "1 + {}*({} - 1)",
]
FORMULAS = st.recursive(
    LEAVES,
    lambda inner: st.builds(str.format, st.sampled_from(SHAPES), inner, inner),
    max_leaves=10,
)
PIECES = [*"+-*/^()[]{},=!$\\_. \n²ⁿ⁻½√∞λ", "z1", "exp", "Sum", "pow", r"\frac", r"\sqrt", *NUMBERS]
SOUP = st.lists(st.sampled_from(PIECES) | st.characters(), max_size=15).map("".join)
VALUES = st.recursive(
    st.one_of(
        st.booleans(),
        st.integers(),
        st.floats(),
        st.dates(),
        st.times(),
        st.text(max_size=5),
        FORMULAS,
        st.sampled_from(["1/3", "continuous", "correlated", "z"]),
    ),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["a", "n", "mu1", "z1", ""]), inner, max_size=3)
    ),
    max_leaves=4,
)
KEYS = st.sampled_from(["format", "name", "kind", "pgf", "time", "order", "service", "fixed", "x"])


@contextlib.contextmanager
def result_or_error():
    def stop(*_):
        pytest.fail("no answer in bounded time")

    before = signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, CPU_SECONDS)
    try:
        with contextlib.suppress(gpsq.Error), warnings.catch_warnings(action="ignore"):
            yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


def check(model):
    assert {s.name for s in model.pgf.free_symbols} <= {"z1", "z2", *model.parameters}
    assert model.time in repr(model)


@quick
@given(FORMULAS, st.sampled_from(["{}", "1 + (z1 - 1)*{}", "z2*{}"]), st.sampled_from(NUMBERS))
def test_any_formula(text, frame, value):
    fixed = {"a": float(value)} if "a " in text else {}
    with result_or_error():
        check(gpsq.Model(frame.format(text), fixed=fixed))


@quick
@given(SOUP)
def test_any_text(text):
    with result_or_error():
        check(gpsq.Model(text))


@pytest.mark.parametrize(
    "text",
    [
        "z1*9^9^9",
        "z1*exp(exp(exp(exp(9))))",
        "z1*exp(1e300)",
        "z1*24^0.666666667",
        "z1*(9^3000 + 2)^0.5",
        "z1*9999!",
        "Sum(z1^k, (k, 0, Sum(a^j, (j, 1, oo))))",
        "Sum(z1^k, (k, 1, 10^300))",
        "Sum(z1^k*i*j, (k, 1, 999), (i, 1, 999), (j, 1, 999))",
        "Sum(z1/(k + 9999)^800, (k, 1, 999))",
        "+".join(f"z1/{i}^900" for i in range(1000, 3000)),
        "+".join(f"a{i}*z1" for i in range(9000)),
        "exp(" * 39 + "z1" + ")" * 39,
        "1/(2 - " * 38 + "z1" + ")" * 38,
        "z1" + "^z1" * 30,
        "z1" + " " * 99_000 + "(",
        "A(z" + " " * 99_000,
        "²" * 99_000,
    ],
    ids=lambda text: text[:25],
)
def test_costly_formulas(text):
    with result_or_error():
        check(gpsq.Model(text))


@quick
@given(st.dictionaries(KEYS, VALUES, max_size=2), st.binary(max_size=3), st.integers(0, 200))
def test_any_model_file(tmp_path, entries, noise, place):
    data = tomli_w.dumps({"pgf": "(1 + a*(z1*z2 - 1))^n", **entries}).encode()
    (tmp_path / "m.toml").write_bytes(data[:place] + noise * (place < len(data)) + data[place:])
    with result_or_error():
        check(gpsq.read_model(tmp_path / "m.toml").model)


ENTRIES = st.sampled_from([0, 1, 0.5, "a", "1 - a"]) | VALUES
SOURCES = st.fixed_dictionaries(
    {
        "pgfs": st.lists(st.sampled_from(["1", "z1", "z2"]) | VALUES, min_size=2, max_size=2),
        "transitions": st.tuples(st.just(["a", "1 - a"]), st.tuples(ENTRIES, ENTRIES)),
    }
) | st.dictionaries(st.sampled_from(["pgf", "pgfs", "transitions", "time"]), VALUES, max_size=2)


@quick
@given(st.lists(SOURCES, max_size=2) | VALUES, st.dictionaries(KEYS, VALUES, max_size=1))
def test_any_sources_in_a_file(tmp_path, sources, entries):
    (tmp_path / "m.toml").write_bytes(tomli_w.dumps({"source": sources, **entries}).encode())
    with result_or_error():
        check(gpsq.read_model(tmp_path / "m.toml").model)
