"""The choice of delimiter."""

import re
from collections.abc import Sequence
from itertools import islice

from jabc.core.errors import JabcError
from jabc.tables._layout import SAMPLE_ROWS, commented_header, find_shape, rows_above_data
from jabc.tables._numbers import is_number
from jabc.tables._rows import SPACES, Row, is_content, split_line


def find_delimiter(path: str, lines: Sequence[str], start: int, decimal: str | None) -> str:
    """Prefer the delimiter that fits a header to the data, then the one that frees most numbers."""
    content = ((i + 1, lines[i]) for i in range(start, len(lines)) if is_content(lines[i]))
    sample = dict(islice(content, SAMPLE_ROWS))
    splits = {
        delimiter: [Row(number, split_line(line, delimiter)) for number, line in sample.items()]
        for delimiter in ("\t", ";", "|", SPACES, ",")  # Ties go to the earlier.
    }
    rivals = [d for d, rows in splits.items() if d != SPACES and _splits_most(rows, sample)]
    if all(_may_be_spaces(splits, delimiter, decimal) for delimiter in rivals):
        rivals.append(SPACES)

    def score(delimiter: str) -> tuple[bool, int]:
        rows = splits[delimiter]
        shape = find_shape(rows)
        above = rows_above_data(lines, rows, shape, delimiter)
        has_header = any(map(shape.is_header, above[-3:])) or bool(
            commented_header(lines, rows[0].line, shape, delimiter)[0]
        )
        body = rows[len(above) :]
        return has_header and bool(shape.numeric), sum(is_number(c) for r in body for c in r.cells)

    scores = {delimiter: score(delimiter) for delimiter in splits if delimiter in rivals}
    best = max(scores, key=scores.__getitem__)
    if best == "," and SPACES in scores and find_shape(splits[SPACES]).width == 1:
        if decimal == ",":
            return SPACES
        if not scores[best][0]:
            line = next(number for number, text in sample.items() if "," in text)
            raise JabcError(
                f"{path}, line {line}: {sample[line].strip()!r} could be two columns or one "
                "number with a decimal comma; pass delimiter=',' or decimal=','."
            )
    return best


def _splits_most(rows: Sequence[Row], sample: dict[int, str]) -> bool:
    # Titles may outnumber the rows of a short table, but they come first.
    with_digits = [row for row in rows if re.search(r"\d", sample[row.line])] or rows
    late = with_digits[len(with_digits) // 2 :]
    return 2 * sum(len(row.cells) > 1 for row in late) >= len(late)


def _may_be_spaces(splits: dict[str, list[Row]], rival: str, decimal: str | None) -> bool:
    """Whether spaces may be the delimiter although most lines hold `rival`."""
    if rival == ",":
        late = splits[SPACES][len(splits[SPACES]) // 2 :]
        cells = [cell for row in late for cell in row.cells if "," in cell]
        return decimal != "." and 2 * sum(map(is_number, cells)) > len(cells)
    if rival == "\t":
        # Tabs that only align columns come in runs of any length, or mixed with spaces.
        late = splits["\t"][len(splits["\t"]) // 2 :]
        words = [cell.split() for row in late for cell in row.cells]
        if any(len(some) > 1 and all(map(is_number, some)) for some in words):
            return True
        tabs, spaces = ({len(row.cells) for row in splits[d]} for d in ("\t", SPACES))
        return len(spaces) == 1 < len(tabs)
    return False
