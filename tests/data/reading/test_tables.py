"""One table, saved in each usual way."""

import codecs
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from distcar.data.assembly.study import load_study
from distcar.data.export import protect_text, restore_text, write_csv
from distcar.data.reading.files import LimitError, ReadingLimits
from distcar.data.reading.fill_values import fill_values
from distcar.errors import InputError
from distcar.spec import StudySpec, parse_spec

HEAD = "code,town,median price,share\n"
BODY = "007,Île,139282,0.125\n010,Süd,98000,0.5\n123,Île,,1.75\n"
CLEAN = HEAD + BODY
ROWS = [["code", "town", "median price", "share"], ["007", "Île", 139282, 0.125], ["010", "Süd", 98000, 0.5]]
ROWS.append(["123", "Île", None, 1.75])


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


# name: (content, words that a note must have)
SAVED = {
    "clean": (CLEAN, None),
    "byte-order mark": (codecs.BOM_UTF8 + CLEAN.encode(), None),
    "utf-16": (CLEAN.replace(",", "\t").encode("utf-16"), "tabs"),
    "utf-16 unmarked": (CLEAN.encode("utf-16-be"), None),
    "cp1252": (CLEAN.encode("cp1252"), "cp1252, which gives 'Île'"),
    "one stray byte": (b"\xa9 Crown\n" + (CLEAN + "Source: Région Île").encode(), "UTF-8 but for 1 byte"),
    "decomposed accents": (CLEAN.replace("ü", "u\u0308"), None),
    "semicolons": (CLEAN.replace(",", ";").replace(".", ","), "decimal comma"),
    "declared separator": ("sep=|\n" + CLEAN.replace(",", "|"), None),
    "spaces": ('code town "median price" share\n' + BODY.replace(",,", ",NA,").replace(",", "   "), "spaces"),
    "cr": (CLEAN.replace("\n", "\r"), None),
    "crlf": (CLEAN.replace("\n", "\r\n") + "\x1a", None),
    "padded": (CLEAN.replace(",", " ,\u00a0"), None),
    "header case": (" CODE,Town ,Median_Price,SHARE\n" + BODY, None),
    "titles": ("Prices, 2018\nScotland,,,\n\n" + CLEAN, "2 rows above the headings"),
    "key and value above": ("Year,2018\n" + CLEAN, "1 row above"),
    "scattered remarks": ("See,the,notes\nDraft,only\n" + CLEAN, "2 rows above"),
    "comments": ("# made by a, b, c, d, e\n" + CLEAN, "1 row above"),
    "groups over headings": ("Area,,Housing,Housing\n" + CLEAN, "1 row above"),
    "units": (HEAD + ",,(GBP),(fraction)\n" + BODY, "units"),
    "footnotes": (CLEAN + "\nSource: Registers, 2020\n* under five sales,,,\n", "2 rows of footnotes"),
    "total": (CLEAN + "Total,,237282,2.375\n", "1 row of totals"),
    "blank rows": (CLEAN.replace("\n010", "\n\n,,,\n010") + ",,,\n", "2 blank rows"),
    "repeated headings": (CLEAN.replace("\n010", "\n" + HEAD + "010"), "repeating"),
    "margins": ("," + CLEAN.replace("\n", ",,\n,"), None),
    "zeros kept by formula": (CLEAN.replace("007", '="007"'), None),
    "gzip": (gzip.compress(CLEAN.encode(), mtime=0), None),
    "xz": (lzma.compress(CLEAN.encode()), None),
    "zip": (zipped({"data/a.csv": CLEAN, "README.txt": "x", "__MACOSX/data/._a.csv": "x"}), None),
    "workbook": (workbook(Data=ROWS), None),
    "workbook with a cover": (workbook(Cover=[["About"]], Data=[["Prices"], [], *ROWS]), "sheet 'Data'"),
    "parquet": (pd.DataFrame(ROWS[1:], columns=ROWS[0]).to_parquet(), None),
}


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("limits", [None, ReadingLimits()], ids=["local", "limited"])
def test_every_way_of_saving_gives_the_same_table(load, way, limits):
    content, note = SAVED[way]
    study = load(content, limits, id="code")
    assert study.ids.tolist() == ["007", "010", "123"]
    assert study.table.shape == (3, 4)
    assert study.table[study.column("town", "feature")].tolist() == ["Île", "Süd", "Île"]
    np.testing.assert_array_equal(study.numbers("median price", "target"), [139282, 98000, np.nan])
    assert study.numbers("share", "feature").tolist() == [0.125, 0.5, 1.75]
    assert note in " ".join(study.notes) if note else study.notes == ()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "areas.csv is empty"),
        (HEAD, "no rows of data"),
        (BODY, "holds numbers where the column names should be.*--header-row 1"),
        ("a,b,c,d\n" + CLEAN, "Rows 1 and 2 .* --header-row"),
        (CLEAN + "124,Here, there,5,0.5\n", "Row 5 .* more cells than the 4 headings"),
        ("a,b,c\nx,1,\ny,z,2,\nw,3,4\n", "Row 3 .* more cells"),
        (CLEAN.replace("Süd", '"Süd'), "Row 3 .* opens a quote"),
        (CLEAN.replace("Süd", "S\0d"), "Line 3 .* zero byte"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        (b"\x89PNG" + bytes(range(256)) * 20, "not in a format"),
        (b"PAR1\x15 and no more", "cannot be read as Parquet"),
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "a.csv, b.csv"),
        (zipped({"[Content_Types].xml": "<a/>"}), "cannot be read as a workbook"),
        (workbook(One=ROWS, Two=ROWS), "sheets One, Two.*--sheet"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "bytes",
)
def test_a_file_that_cannot_be_read_with_certainty_says_why(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_the_flags_settle_what_is_open(load):
    assert list(load("a,b,c,d\n" + CLEAN, header_row=2).table) == ROWS[0]
    assert len(load(workbook(One=ROWS, Two=ROWS[:3]), sheet="two").ids) == 2
    assert len(load(workbook(One=ROWS, Two=ROWS[:3]), sheet="2").ids) == 2
    assert load("a~b\nŁódź~1\n".encode("cp1250"), encoding="cp1250", separator="~").table["a"][0] == "Łódź"
    assert "--sheet had no effect" in load(CLEAN, sheet="One").notes[0]


@pytest.mark.parametrize("setting", [{"encoding": "zip"}, {"separator": ";;"}, {"decimal": "dot"}])
def test_a_wrong_reading_flag_is_named(setting):
    with pytest.raises(InputError, match=f"--{next(iter(setting))}"):
        parse_spec({"kind": "predict", "table": "a.csv", "target": "y", **setting})


def test_an_opendocument_sheet_is_read_only_without_limits(load):
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    rows = "".join(
        f"<table:table-row>{cell.format(a)}{cell.format(b)}</table:table-row>" for a, b in ("ab", "12", "34")
    )
    sheet = f'<office:spreadsheet><table:table table:name="Data">{rows}</table:table></office:spreadsheet>'
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    content = zipped({"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": sheet})
    assert load(content).numbers("b", "target").tolist() == [2, 4]
    with pytest.raises(InputError, match="cannot be checked in this format"):
        load(content, ReadingLimits())


def test_a_non_western_code_page_is_detected(load):
    towns = ["Москва столица", "Нижний Новгород", "Великие Луки", "Набережные Челны", "Старый Оскол"]
    text = "town,n\n" + "".join(f"{town},{number}\n" for number, town in enumerate(towns))
    assert load(text.encode("cp1251")).table["town"].tolist() == towns


def test_rows_that_only_resemble_footnotes_or_totals_are_kept(load):
    assert load(CLEAN + "124,,,\n", id="code").ids[-1] == "124"
    assert len(load("sex,area,n\nTotal,a,1\nTotal,b,2\nTotal,c,3\n").ids) == 3
    assert load("name,n\nAyr,1\nOban,2\nPerth and Kinross,\n", id="name").ids[-1] == "Perth and Kinross"


def test_a_short_row_is_padded_and_named(load):
    study = load(CLEAN + "124,Süd,5\n")
    assert np.isnan(study.numbers("share", "feature")[-1])
    assert "ended early (row 5)" in study.notes[0]


def test_row_names_without_a_heading_do_not_shift_the_columns(load):
    study = load('"a","b"\n"1",5,6\n"2",7,8\n')
    assert study.numbers("a", "feature").tolist() == [5, 7]
    assert study.unnamed == ("column 1",)


def test_years_can_be_headings(load):
    assert load("Prices\narea,2018,2019\nA,5,6\nB,7,8\n").numbers("2019", "target").tolist() == [6, 8]


def test_two_columns_with_one_name_matter_only_if_used(load):
    study = load("a,b,b\n1,2,3\n4,5,6\n")
    assert study.numbers("a", "target").tolist() == [1, 4]
    with pytest.raises(InputError, match="two different columns named 'b'"):
        study.numbers("b", "target")


def test_a_missing_column_gets_the_nearest_name(load):
    with pytest.raises(InputError, match=r"no column 'median prize' \(the target\). Did you mean 'median price'"):
        load(CLEAN).column("median prize", "target")


def test_tokyo_mortality_with_its_cr_line_ends():
    from libpysal.examples import get_path

    study = load_study(StudySpec(table=get_path("Tokyomortality.csv"), id="idnum0"))
    assert study.table.shape == (262, 9)
    assert study.numbers("db2564", "outcome")[0] == 189


def with_far_corner():
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(saved := io.BytesIO())
    return saved.getvalue()


@pytest.mark.parametrize(
    ("content", "limits", "message"),
    [
        (gzip.compress(b"1,2\n" * 10**6), ReadingLimits(unpacked_bytes=10**5), "100,000 bytes when unpacked"),
        (zipped({"a.csv": "1,2\n" * 10**6}), ReadingLimits(unpacked_bytes=10**5), "100,000 bytes when unpacked"),
        (CLEAN, ReadingLimits(rows=2), "2 rows"),
        (CLEAN, ReadingLimits(columns=3), "3 columns"),
        (CLEAN, ReadingLimits(cells=10), "10 cells"),
        (SAVED["parquet"][0], ReadingLimits(rows=2), "2 rows"),
        (
            pd.DataFrame({"a": ["x" * 1000] * 1000}).to_parquet(),
            ReadingLimits(unpacked_bytes=10**5),
            "bytes when unpacked",
        ),
        (SAVED["workbook"][0], ReadingLimits(rows=2), "2 rows"),
        (workbook(Data=[*ROWS, {"ZZ": 1}]), ReadingLimits(cells=1000), "1,000 cells"),
        (with_far_corner(), None, "delete any stray cell"),
    ],
    ids=["gzip", "zip", "rows", "columns", "cells", "parquet", "repeats in parquet", "workbook", "far cell", "corner"],
)
def test_limits_are_enforced(load, content, limits, message):
    with pytest.raises(LimitError, match=message):
        load(content, limits)


def test_a_zip_members_path_is_never_used(load, tmp_path):
    assert len(load(zipped({str(tmp_path / "unpacked.csv"): CLEAN}), ReadingLimits()).ids) == 3
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("location", ["https://example.invalid/a.csv", "/vsizip/a.zip/a.csv"])
def test_only_local_files_are_read(location):
    with pytest.raises(InputError, match="not a local file"):
        load_study(StudySpec(table=location))


amounts = st.one_of(st.none(), st.integers(-(10**9), 10**9).map(lambda cents: cents / 100))
labels = st.text("abdé ,;'\"|-", min_size=1, max_size=8).map(lambda text: f"Q{text}Q")


@settings(max_examples=150)
@given(
    rows=st.lists(st.tuples(labels, amounts, st.integers(0, 10**7)), min_size=1, max_size=12),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    grouped=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    framed=st.booleans(),
)
def test_any_table_reads_back_in_any_dialect(
    load, rows, separator, decimal, grouped, encoding, line_end, quoting, framed
):
    rows = [("Qa", 0.5, 1), *rows]
    assume(not any(fill_values(np.array([row[place] for row in rows], dtype=float)) for place in (1, 2)))
    marks = str.maketrans(".,", ".," if decimal == "." else ",.")

    def number(value, digits):
        return "" if value is None else f"{value:{',' if grouped else ''}.{digits}f}".translate(marks)

    writer = csv.writer(text := io.StringIO(), delimiter=separator, lineterminator=line_end, quoting=quoting)
    writer.writerows([["Table 1"], []] * framed + [["id", "label", "amount", "count"]])
    writer.writerows([f"{row:03}", label, number(x, 2), number(n, 0)] for row, (label, x, n) in enumerate(rows))
    writer.writerows([[], ["Source: a survey"]] * framed)
    study = load(text.getvalue().encode(encoding), id="id")
    assert study.ids.tolist() == [f"{row:03}" for row in range(len(rows))]
    assert study.table["label"].tolist() == [row[0] for row in rows]
    np.testing.assert_array_equal(study.numbers("amount", "feature"), np.array([row[1] for row in rows], dtype=float))
    if "count" in study.problems:
        assert (separator, decimal, grouped) == (",", ",", True)
        assert "--decimal" in study.problems["count"]
    else:
        assert study.numbers("count", "feature").tolist() == [row[2] for row in rows]


@settings(max_examples=400)
@given(st.text('ab01,,,;\t\n\n\r" .<%-*#é{', max_size=60), st.sampled_from([{}, {"id": "a"}, {"header_row": 2}]))
def test_any_text_gives_a_study_or_a_message(load, text, flags):
    try:
        study = load(text, **flags)
    except InputError as error:
        assert "areas.csv" in str(error)
    else:
        assert len(study.table) == len(study.ids) > 0
        assert {str(dtype) for dtype in study.table.dtypes} <= {"float64", "category"}


@given(st.text("'=+-@ \t\ra1", max_size=5))
def test_protected_text_is_no_formula_and_can_be_restored(text):
    safe = protect_text(text)
    assert restore_text(safe) == text
    assert safe.lstrip()[:1] not in tuple("=+-@") or safe[1:].isdigit()


def test_written_tables_are_safe_and_read_back(tmp_path):
    write_csv(pd.DataFrame({"id": ["=1+1", "@a"], "-x": [-0.1, 1 / 3]}), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().splitlines()[:2] == ["id,'-x", "'=1+1,-0.1"]
    study = load_study(StudySpec(table=str(tmp_path / "a.csv"), id="id"))
    assert study.ids.tolist() == ["=1+1", "@a"]
    assert study.numbers("-x", "feature").tolist() == [-0.1, 1 / 3]
