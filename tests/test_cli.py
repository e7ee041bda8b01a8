"""The command line."""

import subprocess
import sys

import pytest

import jaxcg
from jaxcg._cli import main


def test_solves_ten_thousand_variables_as_a_module():
    command = [sys.executable, "-m", "jaxcg", "solve", "ext_rosenbrock", "--n=10000", "--beta=hz"]
    lines = subprocess.check_output(command, text=True).splitlines()
    shown = {line[:15].strip(): line[16:] for line in lines}
    assert shown["problem"] == "ext_rosenbrock, n = 10000, float64"
    assert shown["status"] == "converged"
    assert float(shown["max |gradient|"]) <= 1e-6
    assert {"iterations", "evaluations", "compile time", "solve time"} <= set(shown)


def test_an_unfinished_solve_exits_with_1(capsys):
    assert main(["solve", "rosenbrock", "--maxiter", "2", "--dtype", "float32"]) == 1
    assert "Raise maxiter" in capsys.readouterr().out


def test_list(capsys):
    assert main(["list"]) == 0
    names = {*jaxcg.beta.RULES, *jaxcg.methods.METHODS, *jaxcg.problems.LARGE, "armijo", "beale"}
    assert names <= set(capsys.readouterr().out.split())


def test_compare_saves_rows_and_a_plot(tmp_path, capsys):
    out, plot = tmp_path / "rows.jsonl", tmp_path / "profile.png"
    files = ["--out", str(out), "--plot", str(plot)]
    assert main(["compare", "hz", "amdyn", "--problems", "raydan1", "--n", "20", *files]) == 0
    assert "amdyn against hz in evaluations" in capsys.readouterr().out
    assert [(row.n, row.solved) for row in jaxcg.benchmark.load(out)] == [(20, True)] * 2
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("", "required"),
        ("solve rosenbrok", "Did you mean 'rosenbrock'"),
        ("solve power --n ten", "invalid int"),
        ("solve power --n 99999999999", "to 100000000"),
        ("solve power --beta lbfgs", "whole method"),
        ("solve power --gtol -1", "gtol must be"),
        ("compare hz --plot profile.txt", "must end in"),
        ("compare hz --plot nowhere/profile.png", "no folder"),
        ("compare hzz", "Unknown solver"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(line, complaint, capsys):
    assert main(line.split()) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert complaint in message
