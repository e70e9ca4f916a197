import subprocess
import sys
from inspect import signature

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesdebias as bd
from bayesdebias._commands import COMMANDS
from bayesdebias.cli import main
from tests.cases import cases, reference


def arguments(name, folder):
    """Write a case's tables to files, and spell its call as a command."""
    case = cases()[name]
    case.data.to_csv(folder / "data.csv", index=False, sep=";", decimal=",")
    words = [name.replace("_", "-"), *filter(None, [case.formula]), folder / "data.csv"]
    for option, value in case.options.items():
        flag = "--outcome" if option == "output" else f"--{option.replace('_', '-')}"
        if isinstance(value, pd.DataFrame):
            value.to_parquet(folder / f"{option}.parquet")
            value = folder / f"{option}.parquet"
        elif isinstance(value, xr.Dataset):
            tree = xr.DataTree.from_dict({"posterior": value})
            tree.to_netcdf(value := folder / "first.nc", engine="h5netcdf")
        if value is False:
            words.append(f"--no-{option}")
        else:
            words += [flag, *(value if isinstance(value, list) else [value])]
    return [str(word) for word in words]


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_gives_the_function_s_result(command, tmp_path, capsys):
    name, saved = command.replace("-", "_"), str(tmp_path / "fit.nc")
    assert main([*arguments(name, tmp_path), "--seed", "0", "--jobs", "1", "-o", saved]) == 0
    printed = capsys.readouterr()
    assert (printed.out.strip(), printed.err) == (bd.load(saved).summary(), "")
    pd.testing.assert_frame_equal(bd.load(saved).tidy(), reference(name).tidy())


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_reaches_its_function_and_has_help(command, capsys):
    function, _, options = COMMANDS[command]
    assert set(options) - {"outcome", "estimates"} <= set(signature(function).parameters)
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert "--seed" in capsys.readouterr().out


def test_flags_of_several_values_may_come_before_the_formula(tmp_path):
    data, path, saved = cases()["iv"].data, str(tmp_path / "data.parquet"), str(tmp_path / "fit.nc")
    data.to_parquet(path)
    formula = "y ~ x | t | d ~ a + b"
    assert main(["iv", "--cluster", "id", formula, path, "-o", saved]) == 0
    pd.testing.assert_frame_equal(bd.load(saved).tidy(), bd.iv(formula, data, cluster="id").tidy())


def test_a_table_of_estimates_with_weights_two_way_clusters_and_a_check(tmp_path, capsys):
    rng = np.random.default_rng(0)
    skill = rng.normal(size=200)
    table = pd.DataFrame({"id": range(200), "skill": rng.normal(skill, 0.4), "se": 0.4})
    data = pd.DataFrame({"id": np.arange(2000) // 10, "t": rng.integers(0, 60, 2000)})
    data = data.assign(y=rng.normal(skill[data["id"]]), w=rng.uniform(1, 2, 2000))
    table.to_parquet(tmp_path / "table.parquet")
    data.to_parquet(tmp_path / "data.parquet")
    words = ["two-stage", "y ~ skill | t", tmp_path / "data.parquet", "--weights", "w"]
    words += ["--first", tmp_path / "table.parquet", "--estimates", "id", "skill", "se"]
    words += ["--cluster", "id", "t", "--check", "3", "-o", tmp_path / "fit.nc"]
    assert main([str(word) for word in words]) == 0
    assert "Check on 3 simulated samples" in capsys.readouterr().out
    first = bd.FirstStage.from_estimates(table, "id", "skill", "se")
    fit = bd.two_stage("y ~ skill | t", data, first=first, weights="w", cluster=["id", "t"])
    pd.testing.assert_frame_equal(bd.load(tmp_path / "fit.nc").tidy(), fit.tidy())
    pd.testing.assert_frame_equal(bd.load(tmp_path / "fit.nc").check(), fit.check(3))


def test_show_exports_a_saved_result(tmp_path):
    fit = reference("lmm")
    fit.save(tmp_path / "fit.nc")
    tables = {"csv": fit.to_csv(), "tex": fit.to_latex(), "md": fit.to_markdown()}
    outputs = [f"--output={tmp_path}/table.{suffix}" for suffix in tables]
    assert main(["show", str(tmp_path / "fit.nc"), *outputs]) == 0
    assert {s: (tmp_path / f"table.{s}").read_text("utf-8") for s in tables} == tables


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ([], 2, "COMMAND"),
        (["afd", "y ~ x", "data.csv"], 2, "--unit"),
        (["afd", "y ~ x", "dat.csv", "--unit", "id"], 2, "Did you mean 'data.csv'"),
        (["afd", "y ~ xx", "data.csv", "--unit", "id"], 2, "Did you mean 'x'"),
        (["afd", "y ~ x", "data.csv", "--unit", "id", "--famly", "logit"], 2, "'--family'"),
        (["afd", "y ~ x", "data.csv", "--unit", "id", "--family", "logti"], 2, "mean 'logit'"),
        (["afd", "y ~ x", "data.csv", "--unit", "id", "-o", "data.csv"], 2, "input files"),
        (["afd", "y ~ x", "data.csv", "--unit", "id", "-o", "fit.xyz"], 2, "must end in"),
        (["afd", "y ~ x", "data.csv", "--unit", "id", "-o", "no/fit.nc"], 2, "does not exist"),
        (["afd", "y ~ I(2 * y)", "data.csv", "--unit", "id"], 1, "perfectly"),
        (["two-stage", "y ~ s", "data.csv", "--first", "data.csv"], 2, "a row for each draw"),
        (["show", "data.csv"], 2, "not a saved result"),
    ],
)
def test_errors_are_one_line_with_an_exit_code(words, code, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cases()["afd"].data.to_csv("data.csv", index=False)
    assert main(words) == code
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert message in printed.err


def test_the_demo_is_quiet_and_gives_the_known_answers():
    run = subprocess.run(
        [sys.executable, "-m", "bayesdebias", "demo"], capture_output=True, text=True
    )
    assert (run.returncode, run.stderr) == (0, "")

    def numbers(label):
        line = next(line for line in run.stdout.splitlines() if line.startswith(label))
        return [float(word) for word in line.split() if word[0].isdigit() and "." in word]

    assert numbers("lwage") == pytest.approx([0.445, 0.37], abs=0.01)
    assert numbers("educ") == pytest.approx([0.064, 0.047], abs=0.002)
