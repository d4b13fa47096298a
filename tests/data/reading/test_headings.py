import pytest

BODY = "".join(f"A{row},{10 + row},{20 + row},{30 + row},{45 + row}\n" for row in range(4))
BY_SEX = ["area", "Deaths Men", "Deaths Women", "People Men", "People Women"]


@pytest.mark.parametrize(
    ("head", "flags", "names"),
    [
        ("area,Deaths,,People,\n,Men,Women,Men,Women\n", {}, BY_SEX),
        ("area,Deaths,,People,\n,Men,Women,Men,Women\n", {"header_row": 1}, BY_SEX),
        ("area,Deaths,,People,\n,Men,Women,Men,Women\n", {"header_row": 2}, BY_SEX),
        (",,Deaths,,People\narea,Men,Women,Men,Women\n", {}, BY_SEX),
        ("area,,Deaths,,People\n,Men,Women,Men,Women\n", {}, BY_SEX),
        ("area,Deaths,Deaths,People,People\narea,Men,Women,Men,Women\n", {}, BY_SEX),
        (",Deaths,Deaths,People,People\narea,Men,Women,Men,Women\n", {}, BY_SEX),
        (
            "area,Deaths,,People,\n,2018,2019,2018,2019\n",
            {},
            ["area", "Deaths 2018", "Deaths 2019", "People 2018", "People 2019"],
        ),
        ("area,Deaths,,People,Homes\n,Men,Women,,\n", {}, [*BY_SEX[:3], "People", "Homes"]),
        ("area,Rate,95% CI,Share,95% CI\n", {}, ["area", "Rate", "Rate 95% CI", "Share", "Share 95% CI"]),
        (
            ",Day,Day,Day,Day\n,31.12.2016,31.12.2017,31.12.2018,31.12.2019\n",
            {},
            ["column 1", "31.12.2016", "31.12.2017", "31.12.2018", "31.12.2019"],
        ),
        ("id,a1,a2,a3,a4\nThe area,All homes,Old homes,New homes,Other homes\n", {}, ["id", "a1", "a2", "a3", "a4"]),
        ("id,a,b,c,d\nplace,e,f1,g,h\n", {"id": "place"}, ["place", "e", "f1", "g", "h"]),
        # A row of units, a row of groups that is not needed, and names that look like marks, change nothing.
        ("area,a,b,c,d\n,(n),(n),(%),(%)\n", {}, ["area", "a", "b", "c", "d"]),
        (",Deaths,,People,\narea,a,b,e,d\n", {}, ["area", "a", "b", "e", "d"]),
        ("Title\narea,n,x,under 5,65+\n", {}, ["area", "n", "x", "under 5", "65+"]),
    ],
)
def test_rows_of_headings_make_one_name_for_each_column(load, head, flags, names):
    study = load(head + BODY, **flags)
    assert list(study.table) == names
    assert study.table.iloc[:, 2].tolist() == [20, 21, 22, 23]


@pytest.mark.parametrize("cells", ["F,..,<5,*", "7 (p),8p,9 e,6(1)", "1950,2010,1999,2003"])
def test_a_first_area_with_odd_numbers_is_not_a_heading(load, cells):
    assert load(f"area,a,b,c,d\nAyr,{cells}\n" + BODY, id="area").ids[0] == "Ayr"


def test_a_rule_is_not_an_area(load):
    assert len(load("area,a,b,c,d\n" + BODY + "______\n").ids) == 4


@pytest.mark.parametrize("numbers", ["1,2,3,4", "(1),(2),(3),(4)", "A,1,2,3", "-1,-2,-3,-4"])
def test_a_row_that_numbers_the_columns_is_not_an_area(load, numbers):
    study = load(f"area,a,b,c\n{numbers}\n" + "".join(f"A{row},{row}.5,{row + 200},7\n" for row in range(4)))
    assert study.table["b"].tolist() == [200, 201, 202, 203]


def test_a_first_area_may_count_up_where_all_numbers_are_small(load):
    assert len(load("area,a,b,c\nA,1,2,3\nB,4,0,2\nC,7,1,12\nD,3,3,5\n").ids) == 4
