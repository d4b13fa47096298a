import pytest

from distcar.errors import InputError
from distcar.jobs.settings import read_job_file, split_list


@pytest.mark.parametrize(
    ("text", "items"),
    [
        ("a, b,,c,", ["a", "b", "c"]),
        ("sd=pc(1, 0.01),rho=beta(1,1)", ["sd=pc(1, 0.01)", "rho=beta(1,1)"]),
        ('"income, median",age', ["income, median", "age"]),
        ("a(,b", ["a(", "b"]),
    ],
)
def test_lists_split_at_bare_commas(text, items):
    assert split_list(text) == items


def test_paths_are_relative_to_the_job_file(tmp_path):
    job = tmp_path / "job.toml"
    job.write_text("\ufefftable = 'data/a.csv'\ngraph = '/maps/a.gal'\ntarget = 'y'\ncoords = 'e,n'\ntrees = 50\n")
    spec = read_job_file(job)
    assert (spec.table, spec.graph) == (str(tmp_path / "data" / "a.csv"), "/maps/a.gal")
    assert (spec.kind, spec.coords, spec.trees) == ("predict", ["e", "n"], [50])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("table = a.csv", r"job.toml is not valid TOML.*line 1"),
        ("table = 'a.csv'", "needs a 'kind'"),
        ("table = 'a.csv'\ntarget = 'y'\nmin-node = 5", r"In job.toml: .*Did you mean 'min_node'"),
        ("kind = ['erf']", "needs a 'kind'"),
    ],
)
def test_a_wrong_job_file_is_explained(tmp_path, text, message):
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_job_file(tmp_path / "job.toml")
