import contextlib
import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import distcar
from distcar.cli.demo import write_inputs
from distcar.cli.flags import spec_parameters
from distcar.cli.main import COMMANDS, main
from distcar.spec import SPEC_KINDS

PREDICT = "predict baltimore.csv --id STATION --coords X,Y --model linear"


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    return write_inputs(tmp_path_factory.mktemp("inputs"))["prediction"].parent


@pytest.fixture
def command(inputs, tmp_path, monkeypatch):
    """Runs a command line among the demo's inputs. OUT stands for a new folder."""
    monkeypatch.chdir(inputs)
    monkeypatch.delenv("DISTCAR_DEBUG", raising=False)

    def run(line, status=0):
        result = CliRunner().invoke(main, [word.replace("OUT", str(tmp_path / "out")) for word in line.split()])
        assert result.exit_code == status, result.output
        assert result.exception is None or isinstance(result.exception, SystemExit)
        return result

    return run


@pytest.fixture
def no_fitting(monkeypatch):
    for kind in SPEC_KINDS:
        monkeypatch.setattr(f"distcar.jobs.{kind}.run", lambda *args: pytest.fail("it began to fit"))


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from distcar.cli.main import main; main(['--help'], standalone_mode=False); print(*sys.modules)"
    )
    words = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert set(COMMANDS) <= set(words)
    assert not {"numpy", "pandas", "pydantic", "rich", "grpc"} & set(words)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(command, name):
    assert "Options:" in command(f"{name} --help").stdout


@pytest.mark.parametrize("kind", SPEC_KINDS)
def test_every_setting_is_a_flag(kind):
    assert {parameter.name for parameter in spec_parameters(kind)} == set(SPEC_KINDS[kind].model_fields) - {"kind"}


def test_every_public_name_can_be_imported_and_is_in_the_stub():
    stub = Path(distcar.__file__).with_suffix(".pyi").read_text()
    assert sorted(re.findall(r" as (\w+)$", stub, re.MULTILINE)) == distcar.__all__
    assert all(getattr(distcar, name).__name__ == name for name in distcar.__all__)


def test_findings_go_to_stdout_and_the_rest_to_stderr(command, tmp_path):
    result = command(f"{PREDICT} --target price --features age,SQFT --features NROOM --trees 5 --level 0.8 --out OUT")
    summary = distcar.Summary.read(tmp_path / "out")
    assert (summary.spec["features"], summary.spec["level"]) == (["AGE", "SQFT", "NROOM"], 0.8)
    assert all(finding in result.stdout for finding in summary.findings)
    assert result.stderr.count("--trees had no effect") == 1
    assert "writing results" in result.stderr
    assert not re.search("no effect|writing results", result.stdout)


def test_a_second_run_needs_overwrite_and_is_refused_before_fitting(command, tmp_path, request):
    command(f"{PREDICT} --target PRICE --out OUT")
    command(f"{PREDICT} --target AGE --exclude PRICE --out OUT --overwrite")
    request.getfixturevalue("no_fitting")
    assert "--overwrite" in command(f"{PREDICT} --target PRICE --out OUT", status=2).stderr
    assert distcar.Summary.read(tmp_path / "out").spec["target"] == ["AGE"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{PREDICT} --target PRISE --out OUT", "Did you mean 'PRICE'"),
        (f"{PREDICT} --out OUT", "--target"),
        (f"{PREDICT} --target PRICE", "--out DIR"),
        (f"{PREDICT} --target PRICE --trees many --out OUT", "--trees.*'many'"),
        (f"{PREDICT} --target PRICE --model carforest --out OUT", "car-forest"),
        (f"{PREDICT} --target PRICE --out baltimore.csv", "not a folder"),
        (f"{PREDICT} --target PRICE --detach", "needs --server"),
        (f"{PREDICT} --target PRICE --out OUT --server 127.0.0.1:1 --ray local", "own workers"),
        (f"{PREDICT} --target PRICE --model forest --trees 9000000000 --out OUT", "GiB of memory"),
        ("predict absent.csv --target PRICE --out OUT", "absent.csv"),
        ("erf tokyo.csv --outcome deaths --exposure unemployment --out OUT", "--expected"),
        ("run absent.toml --out OUT", "absent.toml cannot be read"),
        ("check tokyo.gpkg", "not a job file"),
        ("perdict", "No such command"),
    ],
)
def test_wrong_input_is_status_2_before_any_fitting(command, tmp_path, no_fitting, line, message):
    result = command(line, status=2)
    assert re.search(message, result.stderr)
    assert (result.stdout, list(tmp_path.iterdir())) == ("", [])


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (distcar.FitError("No mode."), "Error: No mode."),
        (OSError(28, "No space left on device"), "No space left"),
        (MemoryError(), "ran out of memory"),
        (KeyError("\x1b[2J"), "DISTCAR_DEBUG=1"),
        (KeyboardInterrupt(), "Aborted"),
    ],
)
def test_any_other_failure_is_status_1_with_no_traceback(command, tmp_path, monkeypatch, error, message):
    def fail(*args):
        raise error

    monkeypatch.setattr("distcar.jobs.runner.write_summary", fail)
    assert message in command(f"{PREDICT} --target PRICE --out OUT", status=1).stderr
    assert list(tmp_path.iterdir()) == []


def test_check_describes_the_job_and_fits_nothing(command, tmp_path, no_fitting):
    rows = [f"a{row},{row % 6},{row // 6},{row**2 if row % 9 else ''},{2 * row**2},k{row % 2},0" for row in range(36)]
    (tmp_path / "t.csv").write_text("\n".join(["zone,east,north,y,double,kind,spare", *rows]))
    links = [f"a{row},a{row + 1}" for row in range(35) if row != 9]
    (tmp_path / "links.csv").write_text("\n".join(["from,to", *links]))
    job = "table = 't.csv'\nid = 'zone'\ncoords = 'east,north'\ngraph = 'links.csv'\ntarget = 'y'\nexclude = 'spare'"
    (tmp_path / "job.toml").write_text(job)
    result = command(f"check {tmp_path / 'job.toml'}")
    lines = [" ".join(line.split()) for line in result.stdout.splitlines()]
    assert {
        "zone id text, 36 different 0",
        "east coordinate number, 0 to 5 0",
        "y target number, 1 to 1225 4",
        "kind feature text, 2 different 0",
        "spare not used number, 0 to 0 0",
    } <= set(lines)
    assert re.search(r"34 links .* 2 components \(sizes 26, 10\)", result.stdout)
    assert re.search(r"Estimated .* seconds.* GiB", result.stdout)
    assert "'double' all but gives the target 'y' away" in result.stderr


def test_a_terminal_gets_bars_in_which_a_name_is_only_text():
    script = (
        "import time, types; from distcar.cli.display import progress_bars\n"
        "with progress_bars() as show:\n"
        "    for n in range(9): show(types.SimpleNamespace(stage='fit', scope=f'[/b]\\x1b]0;{n}', done=2, total=5))\n"
    )
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100", "NO_COLOR": "1"}
    with subprocess.Popen([sys.executable, "-c", script], stderr=theirs, env=environment) as process:
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):
            while chunk := os.read(ours, 1 << 16):
                shown += chunk
    os.close(ours)
    assert process.returncode == 0
    assert b"fit ([/b]?]0;8)" in shown and b"2/5" in shown
