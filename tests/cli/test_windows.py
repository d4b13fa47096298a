"""No Windows is at hand, so these tests take away what it lacks and impose its rules for files."""

import errno
import re
import subprocess
import sys
from pathlib import Path

import pytest

import distcar
from distcar.cli.main import COMMANDS
from distcar.errors import DistcarError, InputError
from distcar.jobs.folder import STAGING_PREFIX, check_destination, files_in, result_folder
from distcar.jobs.summary import write_summary


def test_the_demo_and_the_other_commands_run_without_posix(tmp_path):
    commands = {
        "demo": 0,
        "check distcar-demo/inputs/exposure-response.toml": 0,
        "predict distcar-demo/inputs/baltimore.csv --coords X,Y --target PRICE --model linear --save-model "
        "--out distcar-demo/prediction --overwrite": 0,
        "serve": 1,
        **{f"{name} --help": 0 for name in COMMANDS},
    }
    python = [sys.executable, "-X", "warn_default_encoding", Path(__file__).with_name("like_windows.py")]
    done = subprocess.run([*python, *commands], cwd=tmp_path, capture_output=True, text=True, timeout=500)

    assert [int(code) for code in re.findall(r"^exit (\d+)$", done.stdout, re.M)] == [*commands.values()], done.stderr
    assert "The service needs Linux" in done.stderr and "could not be made" not in done.stderr
    erf = distcar.Summary.read(tmp_path / "distcar-demo" / "exposure-response")
    assert erf.diagnostics["converged"] and all(finding in done.stdout for finding in erf.findings)


def test_the_client_imports_without_posix():
    program = "import builtins, like_windows as w; builtins.__import__ = w.import_for_distcar; import distcar.client"
    done = subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def write_results(folder, text):
    (folder / "effects.csv").write_text(text)
    write_summary(folder, {"versions": {"distcar": "0"}})


def hold_open(monkeypatch, held):
    """As a spreadsheet holds its file."""

    def refusing(real):
        def change(path, *args):
            if path == held:
                raise PermissionError(errno.EACCES, "The file is being used by another process", str(path))
            return real(path, *args)

        return change

    for method in ("replace", "unlink"):
        monkeypatch.setattr(Path, method, refusing(getattr(Path, method)))


def test_an_earlier_result_that_is_open_is_named_before_the_fit(tmp_path, monkeypatch):
    write_results(tmp_path, "old")
    hold_open(monkeypatch, tmp_path / "effects.csv")
    with pytest.raises(InputError, match=r"effects\.csv is open in another program"):
        check_destination(tmp_path, overwrite=True)


def test_an_earlier_result_that_is_opened_during_the_fit_costs_neither_result(tmp_path, monkeypatch):
    write_results(tmp_path, "old")
    with pytest.raises(DistcarError, match="new results are in") as caught:  # noqa: SIM117
        with result_folder(tmp_path, overwrite=True) as folder:
            write_results(folder, "new")
            hold_open(monkeypatch, tmp_path / "effects.csv")
    assert str(folder) in str(caught.value)
    assert [(place / "effects.csv").read_text() for place in (tmp_path, folder)] == ["old", "new"]
    assert (tmp_path / "summary.json").exists()


def test_a_folder_that_a_scanner_holds_for_a_moment_still_appears(tmp_path, monkeypatch):
    refusals, rename = [PermissionError(errno.EACCES, "Access is denied")], Path.rename

    def scanned(path, target):
        if refusals and path.name.startswith(STAGING_PREFIX):
            raise refusals.pop()
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", scanned)
    with result_folder(tmp_path / "out") as folder:
        write_results(folder, "new")
    assert files_in(tmp_path) == ["out/effects.csv", "out/summary.json"]
