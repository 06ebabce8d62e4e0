"""Decodes a text file, finds its delimiter and its comments, and splits it into rows of cells."""

import csv
import io
import re
from dataclasses import dataclass

from bench_ot._io.limits import MOST_FILE_BYTES, check_size
from bench_ot._io.numerals import GROUPING, is_error, is_numeral, is_word

# With more candidates, the few accents in a table of numbers are often taken for another script.
ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
SPACES, ONE_COLUMN = " ", "\x1f"
FIRST_CELL = re.compile(r"\s*(#[^,;|\t ]*)(.*)")


@dataclass
class Row:
    line: int
    cells: list[str]


def decode(raw: bytes) -> str:
    """Decodes any text file of the user's. Its lines then end in a line feed."""
    import chardet

    raw = raw.removesuffix(b"\x1a")  # DOS programs end a file with Ctrl-Z
    found = chardet.detect(raw, max_bytes=MOST_FILE_BYTES, include_encodings=ENCODINGS)
    if found["encoding"] is None:
        raise ValueError("it is not a text file; from a spreadsheet, save it as CSV or .xlsx")
    text = io.TextIOWrapper(io.BytesIO(raw), found["encoding"], errors="replace").read()
    # Either of these would turn a first number into a word, which could pass for a heading.
    if "\0" in text or text.startswith("\xef\xbb\xbf"):
        raise ValueError("it holds null bytes or mixes encodings; save it as UTF-8")
    return text


def ambiguous_comma(line: str) -> ValueError:
    return ValueError(
        f"{line!r} could be two columns or one number with a decimal comma; "
        "add --decimal . for two columns, or --decimal , for one"
    )


def _comma_is_decimal(lines: list[str], heading: list[str]) -> bool:
    """Tells whether lines like 12,5 hold one number or two. Raises if they could hold either."""
    if not all(re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", line) for line in lines):
        return False
    if heading and re.search(r",\S", heading[-1]):  # two names, unlike "Mass, in grams"
        return False
    if any(re.search(r",0\d|,\d+[eE]", line) for line in lines):
        return True
    if not (ambiguous := next((line for line in lines if "," in line), None)):
        return False
    raise ambiguous_comma(ambiguous)


def _stand_in(quoted: re.Match[str]) -> str:
    """Returns a word or a number to replace a quoted cell, which may contain a delimiter."""
    return "text" if is_word(quoted[0].strip('" ')) else "0.0"


def _delimiter(lines: list[str], comments: list[str], decimal: str | None, has_names: bool) -> str:
    """Finds the delimiter. `csv.Sniffer` cannot tell it from a decimal comma, or skip a title."""
    unquoted = [re.sub(r'"[^"]*"', _stand_in, line).strip(" ") for line in lines]
    unquoted = [line if line.isascii() else line.translate(GROUPING) for line in unquoted]
    is_data = [any(map(is_numeral, re.split(r"[\s,;|]+", line[-200:])[-3:])) for line in unquoted]
    data = [line for line, keep in zip(unquoted, is_data, strict=True) if keep or has_names]
    sample = data[-max(1, min(len(data) // 2, 50)) :]  # titles are at the top
    for delimiter in "\t;|":
        if sample and all(delimiter in line.strip() or line.endswith(";") for line in sample):
            return delimiter
    if any(re.search(r"\d +[-+.]?\d", line) and ", " not in line for line in sample):
        has_comma_columns = any(re.search(r",[^ ]*,|\.[^ ]*,|,[^ ]*\.", line) for line in sample)
        if not has_comma_columns:
            return SPACES
    if not any("," in line for line in data):
        return SPACES if any(re.search(r"\S\s+\S", line) for line in sample) else ONE_COLUMN
    if decimal is None:
        numbers = [line for line in data if not re.search(r"[^\d\s,.eE+-]", line)]
        start = unquoted.index(numbers[0]) if numbers else 0
        if any("," in line for line in set(unquoted[start:]) - set(numbers)):  # a label's comma
            return ","
        heading = comments + unquoted[:start]
        return ONE_COLUMN if numbers and _comma_is_decimal(numbers, heading) else ","
    is_one_number = decimal == "," and not any(re.search(r",.*[,.]", line) for line in data)
    return ONE_COLUMN if is_one_number else ","


def _is_comment(line: str) -> bool:
    """A line that begins with # is a comment, unless that is an error cell or a column's name."""
    if not (match := FIRST_CELL.match(line)):
        return False
    first, rest = match[1], match[2].strip(" ")
    if first != "#" and not is_error(first):
        return True
    if rest[:1] in (",", ";", "|", "\t"):
        return False
    return first == "#" or any(map(is_word, rest.lstrip("!?").split()[:1]))


def split(
    text: str, decimal: str | None, has_names: bool = False
) -> tuple[list[Row], str, dict[int, str]]:
    """Returns the rows that are not comments, the delimiter, and the comments by line number.

    With `has_names`, a row of data need not hold a number.
    """
    check_size(sum(map(text.count, "\n,;\t")), bytes_each=120)
    lines = text.split("\n")
    comments = {
        n: line.strip().lstrip("# ") for n, line in enumerate(lines, 1) if _is_comment(line)
    }
    for number in comments:
        lines[number - 1] = ""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):
        delimiter, lines[0] = declared[1], ""
    else:
        start = next((n for n, line in enumerate(lines, 1) if line.strip()), 0)
        above = [text for n, text in comments.items() if n < start]
        delimiter = _delimiter([line for line in lines if line.strip()], above, decimal, has_names)
    if delimiter == SPACES:
        lines = [line.replace("\t", " ").strip() for line in lines]
    stream = io.StringIO("\n".join(line if line.strip() else "" for line in lines))
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}") from None
    return [row for row in rows if row.line not in comments], delimiter, comments
