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
        ("table = 'a.csv'\ntarget = 'y'\nmin_nodes = 5", r"In job.toml: .*Did you mean 'min_node'"),
        ("kind = ['erf']", "needs a 'kind'"),
    ],
)
def test_a_wrong_job_file_is_explained(tmp_path, text, message):
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_job_file(tmp_path / "job.toml")


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-8-sig"])
def test_a_job_file_may_be_saved_by_notepad_and_typed_in_any_case(tmp_path, encoding):
    text = "Kind = 'Predict'\r\nTABLE = 'É.csv'\r\nID = 'Zone'\r\nTarget = 'Y'\r\nMin-Node = 3\r\n"
    text += "Model = 'CAR_Forest'\r\n"
    (path := tmp_path / "job.toml").write_bytes((text + "Merge = 'b, c.csv'\r\nWhere = 'a=x, y'").encode(encoding))
    spec = read_job_file(path)
    assert (spec.table, spec.merge) == (str(tmp_path / "É.csv"), [str(tmp_path / "b, c.csv")])
    assert (spec.id, spec.target, spec.min_node, spec.model, spec.where) == (
        "Zone",
        ["Y"],
        [3],
        "car-forest",
        ["a=x, y"],
    )
