"""Text in which the header comes again among the samples, or a remark follows them."""

import re

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.cells import MISSING, VALUES, kind_of
from bayesdyn.io.formats.text_rows import SPACES, Dialect, split_line

PASSED_OVER = "#"  # takes a line's place, so that the lines below keep their numbers


def samples_only(
    text: str, header: list[str], dialect: Dialect, block: str | int | None
) -> tuple[str, list[int]]:
    """Turn each later header into comments, and return the lines at which its names stood.

    `header` has the lines from the names down to the first sample. If `block` is a position,
    only the samples under that header are kept.
    """
    text, first = _without_footer(text, dialect), dialect.first_line - 1
    if not header or text.count(names := header[0].strip()) < 2:
        return text, []
    lines, settings = text.split("\n"), {line.strip() for line in header}
    repeats = [i for i in range(first, len(lines)) if lines[i].strip() == names]
    for index in repeats:
        start, stop = index, index
        while start > first and _is_title(lines[start - 1], dialect):
            start -= 1
        # Other units are not passed over, and show as a fault in their line.
        while stop < len(lines) and (not lines[stop].strip() or lines[stop].strip() in settings):
            stop += 1
        lines[start:stop] = [PASSED_OVER] * (stop - start)
    if block is None or not repeats:
        return "\n".join(lines), [index + 1 for index in repeats]
    edges = [first, *repeats, len(lines)]
    if not isinstance(block, int) or not 0 <= block <= len(repeats):
        raise RecordError(f"The file has {len(edges) - 1} blocks. Give sheet=0 to {len(repeats)}.")
    return "\n".join([PASSED_OVER] * edges[block] + lines[edges[block] : edges[block + 1]]), []


def _is_title(line: str, dialect: Dialect) -> bool:
    """Whether a line above a header is no sample, not even a faulty one."""
    if line == PASSED_OVER:
        return False
    cells = zip(split_line(line, dialect.delimiter), dialect.kinds, strict=False)
    values = [cell for cell, kind in cells if kind in VALUES]
    if len(values) == sum(kind in VALUES for kind in dialect.kinds) > 1:
        return all(kind_of(cell) not in VALUES for cell in values[:2]) and values[0] not in MISSING
    return not values or kind_of(values[0]) not in VALUES


def _without_footer(text: str, dialect: Dialect) -> str:
    """Drop a last line such as ``End of data``, which has no digit and is no row of the table."""
    body, _, last = text.rstrip().rpartition("\n")
    cells = split_line(last, dialect.delimiter)
    is_remark = re.fullmatch(r"\D*[^\W\d]{3}\D*", last[:200]) and not set(cells) & MISSING
    is_short = len(cells) < len(dialect.kinds) or (dialect.delimiter == SPACES and len(cells) > 1)
    return body if is_remark and is_short and body.count("\n") >= dialect.first_line else text
