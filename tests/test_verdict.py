"""A verdict that a model differs from its trace stays with the model's file."""

import tomllib

import numpy as np
import pytest
from click.testing import CliRunner

import gpsq
from gpsq.cli import gpsq as command
from gpsq.files.model_file import write_model

PGF = "(2 + z1 + z2)/4"


def run(*words):
    result = CliRunner().invoke(command, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def fitted_to(counts, folder):
    np.savetxt(folder / "counts.csv", counts, "%d", ",", header="a,b", comments="")
    run("fit", folder / "counts.csv", "-o", folder / "link.toml")
    return folder / "link.toml"


def test_only_a_model_that_differs_has_a_verdict_and_each_command_repeats_it(tmp_path):
    counts = np.tile(np.repeat([[1, 1], [0, 0]], [50, 150], axis=0), (20, 1))
    path = fitted_to(np.random.default_rng(1).permutation(counts), tmp_path)
    table = tomllib.loads(path.read_text())
    assert table["format"] == 1
    assert "verdict" not in table

    with pytest.warns(gpsq.AccuracyWarning, match="differ"):
        fitted_to(counts, tmp_path)
    assert tomllib.loads(path.read_text())["format"] == 2
    (tmp_path / "points.csv").write_text("beta\n0.5\n")
    for name, *words in [
        ("mean", "--beta", 0.5),
        ("admissible", "--delay", 5, 12),
        ("distribution", "--beta", 0.5),
        ("simulate", "--beta", 0.5, "--slots", 100_000),
        ("sweep", tmp_path / "points.csv", "-o", tmp_path / "out.csv"),
    ]:
        with pytest.warns(gpsq.AccuracyWarning, match=r"link.toml.*\) in the model, but \(\d"):
            run(name, path, *words)


def test_a_verdict_stays_text(tmp_path):
    path = tmp_path / "link.toml"
    write_model(path, "link", PGF, 4, {}, "note", verdict='a """\norder = 1 {x} %s \x1b[2J')
    with pytest.warns(gpsq.AccuracyWarning) as caught:
        model, order = gpsq.read_model(path)
    assert (model.name, order) == ("link", 4)
    assert str(caught[0].message) == f'{path}: a """ order = 1 {{x}} %s [2J'

    path.write_text(f'pgf = "{PGF}"\nverdict = 3\n')
    with pytest.raises(gpsq.InputError, match="verdict must hold text"):
        gpsq.read_model(path)
