"""The manual's examples, run in order as a reader would, in the folder that the demo leaves."""

import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from distcar.cli.demo import write_inputs
from distcar.cli.main import main
from distcar.jobs.folder import read_summary

DOCS = Path(__file__).parents[2] / "docs"
BLOCK = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def squeezed(text):
    return " ".join(text.split())


@pytest.mark.filterwarnings("ignore::distcar.DistcarWarning")
@pytest.mark.parametrize(
    "page", ["example-prediction", "example-exposure-response", "estimate", "space-time", "commands", "from-r"]
)
def test_the_examples_run_and_their_results_are_documented(page, tmp_path, monkeypatch):
    write_inputs(tmp_path)
    monkeypatch.chdir(tmp_path)
    variables, printed = {}, ""
    for language, name, code in BLOCK.findall((DOCS / f"{page}.md").read_text(encoding="utf-8")):
        if language == "toml":
            Path(name).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, f"{page}.md", "exec"), variables)
        elif language == "sh":
            program, *words = shlex.split(code.replace("\\\n", " "))
            result = CliRunner().invoke(main, words)
            assert (program, result.exit_code) == ("distcar", 0), result.output
            printed = result.stdout
        else:
            assert squeezed(code) in squeezed(printed)

    reference = (DOCS / "results.md").read_text(encoding="utf-8")
    summaries = [read_summary(path.parent) for path in tmp_path.glob("*/summary.json")]
    assert summaries
    for summary in summaries:
        assert "report.html" in summary["files"]
        part = reference.split(f"## From `{summary['spec']['kind']}`")[1].split("\n## ")[0]
        names = [name for table, columns in summary["tables"].items() for name in (f"{table}.csv", *columns)]
        assert [name for name in names if f"`{name}`" not in part and name not in summary["spec"]] == []
        assert [key for key in summary if f"`{key}`" not in reference] == []
