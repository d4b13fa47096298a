"""What pyproject.toml declares. `.ci/wheel` shows that it is enough, by installing nothing else."""

import ast
import re
import sys
import tomllib
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import distcar

SOURCE = Path(distcar.__file__).parent
PROJECT = SOURCE.parents[1]
DECLARED = {
    canonicalize_name(requirement.name): requirement.specifier
    for requirement in map(
        Requirement, tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]["dependencies"]
    )
}


def imported_packages():
    for path in SOURCE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module.partition(".")[0]


def test_all_that_is_used_is_declared_and_not_left_to_another_package_to_bring():
    # xarray imports these two, to write the file of draws.
    used = {*imported_packages(), "h5netcdf", "h5py"} - {*sys.stdlib_module_names, "distcar"}
    providers = metadata.packages_distributions()
    assert [name for name in sorted(used) if not DECLARED.keys() & map(canonicalize_name, providers[name])] == []


def test_every_dependency_has_a_floor_that_its_pinned_version_meets():
    pins = re.findall(r"^(\S+)==(\S+)", (PROJECT / "constraints.txt").read_text(), re.MULTILINE)
    pinned = {canonicalize_name(name): version for name, version in pins}
    for name, allowed in DECLARED.items():
        assert ">=" in [clause.operator for clause in allowed], name
        assert pinned[name] in allowed, name


def test_no_ray_is_allowed_that_runs_without_a_token_by_default():
    assert "2.60.1" not in DECLARED["ray"]
