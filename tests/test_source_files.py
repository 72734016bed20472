"""Model files that state sources."""

import tomllib
from fractions import Fraction

import numpy as np
import pytest
from click.testing import CliRunner

import gpsq
from gpsq.cli import gpsq as cli
from gpsq.files.model_file import write_model

from .support import ROOT

SAMPLE = ROOT / "tests/data/format2.toml"
TEXT = SAMPLE.read_text()
VOICE = gpsq.Modulated(["1", "1 - p + p*z1"], [[0.9, 0.1], ["b", "1 - b"]])
FIXED = {"b": 0.25, "mu1": 1, "mu2": 1}
STATED = gpsq.Model([VOICE, "1 - q + q*z2"], fixed=FIXED)


def read(folder, text):
    (folder / "m.toml").write_text(text)
    return gpsq.read_model(folder / "m.toml").model


def test_format_2_is_still_read():
    model, order = gpsq.read_model(SAMPLE)
    assert (model.name, model.parameters, order) == ("calls", ("p", "q"), 8)
    assert model.sources == STATED.sources


def test_format_3_is_still_read():
    model = gpsq.read_model(ROOT / "tests/data/format3.toml").model
    erlang = gpsq.Modulated(["0", "0"], [["-0.6", "0.6"], ["0.6*z1", "-0.6"]])
    service = ("(2/(2 + s))^2", "exp(-0.5*s)")
    stated = gpsq.Model([erlang, "b*(z2 - 1)"], time="continuous", buffers=True, service=service)
    assert (model.name, model.parameters) == ("link", ("b", "buffer1", "buffer2"))
    assert (model.sources, model.service) == (stated.sources, stated.service)


@pytest.mark.parametrize(
    ("old", "new"),
    [("format = 2", ""), ("[0.9, 0.1]", "[9/10, 1/10]"), ("pgfs", "PGFs"), ('["1",', "[1,")],
)
def test_other_spellings(tmp_path, old, new):
    assert read(tmp_path, TEXT.replace(old, new)).sources == STATED.sources


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format = 2", "format = 1", "needs format = 2"),
        ("format = 2", 'pgf = "z1"', "either pgf or"),
        ("[[source]]", "[[sources]]", "did you mean 'source'"),
        ("transitions", "transition", "source 1: .*did you mean 'transitions'"),
        ("pgfs", "pgf", "source 1: .*pgfs and transitions"),
        ("0.9, 0.1", "0,9, 0,1", "source 1: .*2 rows of 2"),
        ("0.9, 0.1", "0.9, 0.2", "source 1: .*row"),
        ('z2"', 'z2"\norder = 2', "source 2: .*above the first"),
    ],
)
def test_mistakes(tmp_path, old, new, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        read(tmp_path, TEXT.replace(old, new))


def test_only_sources_are_written_as_format_2(tmp_path):
    path = tmp_path / "m.toml"
    write_model(path, "m", "1 - q + q*z2", 4, {}, "plain")
    assert tomllib.loads(path.read_text())["format"] == 1
    write_model(path, "m", [VOICE, "1 - q + q*z2"], 4, FIXED, "bursty")
    assert tomllib.loads(path.read_text())["format"] == 2
    assert gpsq.read_model(path).model.sources == STATED.sources


@pytest.mark.parametrize("rate", [np.float64(1 / 3), Fraction(1, 3), 2])
def test_written_rates_keep_every_digit(tmp_path, rate):
    source = gpsq.Modulated(["0", "z1 - 1"], [[-rate, rate], [1, -1]])
    write_model(tmp_path / "m.toml", "m", [source], 4, {}, "", time="continuous")
    model = gpsq.read_model(tmp_path / "m.toml").model
    assert model.sources == gpsq.Model([source], time="continuous").sources


@pytest.mark.parametrize("third", [0.333333, "0.3333333", np.float32(1 / 3)])
def test_transitions_that_miss_only_by_rounding(third):
    source = gpsq.Modulated(["1", "z1", "z2"], [[third] * 3] * 3)
    assert gpsq.Model(source).sources[0].transitions == ((Fraction(1, 3),) * 3,) * 3


def test_a_rounded_generator_and_a_miss_that_is_no_rounding():
    rates = [[-0.666667, 0.333333, 0.333333], [1, -1, 0], [1, 0, -1]]
    model = gpsq.Model(gpsq.Modulated(["0", "z1 - 1", "z2 - 1"], rates), time="continuous")
    assert model.sources[0].transitions[0][0] == Fraction(-666666, 10**6)
    with pytest.raises(gpsq.InputError, match="row 1 of the transitions adds up"):
        gpsq.Model(gpsq.Modulated(["1", "z1"], [[0.999998, 0.000001], [0.5, 0.5]]))


def test_fractions_on_lines_of_their_own_and_inside_text(tmp_path):
    (path := tmp_path / "thirds.toml").write_text(
        '[[source]]  # the "voice\npgfs = [1, "z1*[1/2] + [1/2]"]\n'
        + "transitions = [[\n  2/3,\n  1/3\n], [1/2, 1/2]]\n"
    )
    (source,) = gpsq.read_model(path).model.sources
    assert source.transitions[0] == (Fraction(2, 3), Fraction(1, 3))
    assert str(source.pgfs[1]) == "z1/2 + 1/2"


@pytest.mark.parametrize("command", ["mean", "distribution"])
@pytest.mark.parametrize(
    ("pgf", "hint"), [("e^(a*(z1 - 1))", "write exp"), ("exp(a*(z1*z3 - 1))", "model's classes")]
)
def test_a_missing_parameter_is_named_before_a_compile(tmp_path, monkeypatch, command, pgf, hint):
    monkeypatch.delattr(gpsq.pipeline, "build")
    (path := tmp_path / "model.toml").write_text(f'pgf = "{pgf}"')
    result = CliRunner().invoke(cli, [command, str(path), "a=0.1", "--beta", "0.5"])
    assert isinstance(result.exception, gpsq.InputError)
    assert hint in str(result.exception)
