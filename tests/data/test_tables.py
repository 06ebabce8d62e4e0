import numpy as np
import pytest

from bench_ot._io import readers
from bench_ot._io.tables import TableLayout

VALUES = [[0.5, 1250.25, 3], [4, 0, 0.125], [7.5, 8, 2]]
CLEAN = "0.5,1250.25,3\n4,0,0.125\n7.5,8,2\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
pytestmark = pytest.mark.filterwarnings("error")


def read(folder, content, name="t.csv", **layout):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return readers.read_one(
        folder / name, readers.Reading(layout=TableLayout(**layout)), "mass"
    ).values


def indexed(header, labels="012"):
    return header + "".join(f"{n},{line}\n" for n, line in zip(labels, CLEAN.split(), strict=True))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        EUROPEAN,
        "sep=;\n" + EUROPEAN,
        EUROPEAN.replace("1250,25", "1.250,25"),
        EUROPEAN.replace("1250,25", "1\u00a0250,25"),
        EUROPEAN.replace(";", "\t"),
        EUROPEAN.replace(";", " "),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ", "),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("\n", "\n,,\n\n"),
        CLEAN.replace("1250.25", '"1,250.25"'),
        CLEAN.replace("1250.25", "1.25025E+03"),
        '"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-32"),
        CLEAN + "\x1a",
        "BMI,b,c\n" + CLEAN,  # a BMP file begins like this
        ("\u0164a\u0165;b;c\n" + EUROPEAN).encode("cp1250"),  # bytes that cp1252 leaves undefined
        EUROPEAN.replace("1250,25", "1\u00a0250,25").encode("cp1252"),
        ("Größe;b;c\n" + EUROPEAN).encode("cp1252"),
        "# made by a script, 1, 2\n" + CLEAN,
        "########\n### Masses\n#in grams\n#3,4,5\n########\n" + CLEAN,
        "Survey of 2024\n\na,b,c\n" + CLEAN,
        "Masses; final, checked;;\n;;\na;b;c\n" + EUROPEAN,
        indexed(",a,b,c\n"),
        indexed(",0,1,2\n"),
        indexed("id,a,b,c\n", "123"),
        indexed("a,b,c\n"),
        indexed("name,a,b,c\n", "xyz"),
        indexed(",a,b,c\nname,,,\n", "xyz"),
        "a,b,c,remark\n" + CLEAN.replace("\n", ",checked\n"),
        ",,,\n" + "".join(f",{line}\n" for line in CLEAN.split()),
    ],
)
def test_a_spreadsheets_table_reads_like_a_clean_one(tmp_path, content):
    np.testing.assert_array_equal(read(tmp_path, content, "T.CSV"), VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2,9\n4,,6\n7,8,9\n", "line 2, column 2: the cell is empty"),
        ("1,2,9\n\n4,5\n7,8,9\n", "line 3 is ragged"),
        ("1,2,9\n4,five,6\n", "line 2, column 2: 'five' is not a number"),
        ("x,2,9\n4,5,6\n", "line 1, column 1: 'x' is not a number"),
        ("NaN\n4\n", "line 1, column 1: 'NaN'"),
        ("5,2\n#N/A,6\n", "line 2, column 1: '#N/A'"),
        *(
            (content.replace("X", cell), f"line {line}, column 1: .*spreadsheet's error")
            for cell in [
                "#\u00a1DIV/0!",
                "#\u00bfNOMBRE?",
                "#\u041d/\u0414",
                "#\u503c!",
                "#NV",
                "###",
                "#Div/0!",
                "#HI\u00c1NYZIK",
                "Err:502",
            ]
            for content, line in [("5;7\nX;4\n8;1\n", 2), ("5\nX\n8\n", 2), ("X 4\n8 1\n3 2\n", 1)]
        ),
        (",a,b\nx,#N/A,#N/A\ny,3,4\n", "line 2, column 2: '#N/A'"),
        ("5\n\n7\n9\n", "line 2, column 1: the cell is empty"),
        ('mass\n""\n7\n9\n', "line 2, column 1: the cell is empty"),
        ('5\n7\n""\n', "line 3, column 1: the cell is empty"),
        ("5,,\n,,\n7,,\n8,,\n", "line 2, column 1: the cell is empty"),
        ("1.250\n950\n2.100\n", "line 1: '1.250' could be a decimal or"),
        ("12\t1.234\n950\t2.101\n", "line 1: '1.234' could be a decimal or"),
        ("1.250,7\n950,8\n", "line 1: '1.250' could be a decimal or"),
        ("1,250;950;7\n", "line 1: '1,250' could be a decimal or"),
        ("a,b\n1.5,2\n4,-6\n", "line 3, column 2: the mass is negative"),
        ("1.5,inf\n4,6\n", "line 1, column 2: the value is infinite"),
        ("1.5,1_0\n4,6\n", "'1_0' is not a number"),
        ("1,5;2\n2.5;3\n", "line 2, column 1: .*decimal mark"),
        ("1.250;7\n3;2.500\n", "line 1: '1.250' could be a decimal or"),
        *(
            (content, "two columns or one number")
            for content in [
                "0,5\n0,25\n",
                "12,5\n3,75\n",
                "12,5\n3\n",
                "\u221212,5\n3,75\n",
                "1.250,5\n2.100,25\n",
                '"x"\n12,5\n3,75\n',
                "Mass, in grams\n12,5\n3,75\n",
                "# measured twice\n12,5\n3,75\n",
            ]
        ),
        ("1,2\n0.5,1.5\n2.5,3.5\n", "--header or --no-header"),
        ("1,0.5\n2,0.25\n3,0.75\n", "--index or --no-index"),
        ("n,size\n7,0.5\n4,0.25\n", "headed 'n'.*--index or --no-index"),
        ("size,n\nlow,\nmid,3\nhigh,4\n", "line 2, column 2: the cell is empty"),
        ("size,n\nlow,about 5\nmid,3\n", "line 2, column 2: 'about 5' is not a number"),
        ("low,n/a\nmid,3\nhigh,4\n", "line 1, column 2: 'n/a' is not a number"),
        ("a,b\n1.5,5 kg\n2.5,7 kg\n", "line 2, column 2: '5 kg' is not a number"),
        ("a,name,b\n1.5,x,2\n2.5,y,-3\n", "line 3, column 3: the mass is negative"),
        ("Title\n# a,b,c\n1.5,2,\n3,4,\n", "column 3 .*has no values"),
        ("mass\n\n7\n9\n", "line 2, column 1: the blank line .* could be an empty cell"),
        *(
            (f"{text}\n7\n9\n", "line 1: .* could be a heading or a value")
            for text in ["about 5", "5 kg", "<5", "O.5"]
        ),
        ("0,1,2,3,4\n5,5,5,5,5\n", "--header or --no-header"),
        ("0,5,5\n1,5,5\n2,5,5\n3,5,5\n", "--index or --no-index"),
        (",a,b\nx,1,2\ny,3,4\nTotal,4,6\n", "line 4 looks like a row of totals"),
        ("a,b\n", "no numbers"),
        ("a,b,c\n1.5,2,\n3,4,\n", "column 3 .*has no values"),
        ("", "the file is empty"),
        (b"\xef\xbb\xbf5\n7\n# caf\xe9\n8\n", "mixes encodings"),
        (b"5\x00\n" + b"7\n" * 200, "null bytes"),
        (b"PK\x03\x04\x14\x00\x06\x00\x08\x00\x00\x00", "not a text file"),
    ],
)
def test_a_wrong_or_ambiguous_table_names_file_place_and_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=rf"t\.csv: .*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "layout", "expected"),
    [
        ("0,5\n0,25\n", {"decimal": ","}, [[0.5], [0.25]]),
        ("0,5\n0,25\n", {"decimal": "."}, [[0, 5], [0, 25]]),
        ("0,05\n1\n", {}, [[0.05], [1]]),
        ("x,y\n12,5\n3,75\n", {}, [[12, 5], [3, 75]]),
        ("# x,y\n12,5\n3,75\n", {}, [[12, 5], [3, 75]]),
        ("0.5,2.0\n0.25,3.0\n", {"decimal": ","}, [[0.5, 2], [0.25, 3]]),
        ("row,col\n0,5\n1,7\n", {}, [[0, 5], [1, 7]]),
        ("n,size\n1,0.5\n2,0.25\n", {}, [[0.5], [0.25]]),
        ("0,1\n0.548813503927,0.715189366372\n", {}, [[0.548813503927, 0.715189366372]]),
        ("5 kg\n7\n9\n", {"header": True}, [[7], [9]]),
        ("Sample 5\n7\n9\n", {}, [[7], [9]]),
        ("\n7\n9\n", {}, [[7], [9]]),
        ("1.250\n950\n", {"decimal": ","}, [[1250], [950]]),
        ("1.250\n950\n", {"decimal": "."}, [[1.25], [950]]),
        ("1.250\n2.100\n", {}, [[1.25], [2.1]]),
        ("1.250\n950\n0.125\n", {}, [[1.25], [950], [0.125]]),
        ("1.250\n9500\n", {}, [[1.25], [9500]]),
        ("7,1.250\n9,2.100\n", {}, [[7, 1.25], [9, 2.1]]),
        ("5\n\n7\n\n9\n\n", {}, [[5], [7], [9]]),
        ("5\n# a remark\n7\n\n\n", {}, [[5], [7]]),
        ("1.250;7\n", {"decimal": ","}, [[1250, 7]]),
        ("0,1,2,3,4\n5,5,5,5,5\n", {"header": True}, [[5] * 5]),
        ("0,1,2,3,4\n5,5,5,5,5\n", {"header": False}, [[0, 1, 2, 3, 4], [5] * 5]),
        ("0,1,2\n0.5,1.0,2.5\n", {}, [[0.5, 1, 2.5]]),
        ("0,5,6\n1,5,6\n2,5,6\n3,5,6\n", {"index": True}, [[5, 6]] * 4),
    ],
)
def test_doubts_can_be_settled(tmp_path, content, layout, expected):
    np.testing.assert_array_equal(read(tmp_path, content, **layout), expected)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("name", ["\u20ac", "Gr\u00f6\u00dfe", "\u00cele", "\u00b5m", "A\u00f1o"])
def test_a_name_in_a_short_table_keeps_its_accents(tmp_path, name, encoding):
    (path := tmp_path / "t.csv").write_text(f"x,{name}\n9.5,129\n9,586\n", encoding)
    assert readers.read_one(path, readers.Reading(), "mass").names == ((), ("x", name))


def test_the_only_accent_may_come_at_the_end_of_a_long_file(tmp_path):
    text = "# " + "filler " * 40_000 + "\nname,n\nBern,5\nZ\u00fcrich,7\n"
    (path := tmp_path / "t.csv").write_text(text, "cp1252")
    assert readers.read_one(path, readers.Reading(), "mass").names[0] == ("Bern", "Z\u00fcrich")


def test_a_minus_sign_in_utf_8_does_not_make_a_heading(tmp_path):
    (path := tmp_path / "t.csv").write_text("\u22127\n5\n", "utf-8")
    assert readers.read_one(path, readers.Reading(), "points").values.tolist() == [[-7], [5]]


def test_a_costs_shape_settles_its_commas(tmp_path):
    (path := tmp_path / "t.csv").write_text("0,4\n3,0\n")
    cost = readers.read_one(path, readers.Reading(), "cost", (2, 2))
    assert cost.values.tolist() == [[0, 4], [3, 0]]
