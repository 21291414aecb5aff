"""Write a study's or a benchmark's table into the manual, so that each figure stands once."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def markdown(frame):
    """Return a frame of formatted cells as a Markdown table, without its index."""

    def line(cells):
        return "| " + " | ".join(str(cell).replace("|", r"\|") for cell in cells) + " |"

    rows = map(line, frame.fillna("").itertuples(index=False))
    return "\n".join([line(frame.columns), "|---" * frame.shape[1] + "|", *rows])


def write_table(name, frame, is_full=True, some_rows=False):
    """Print a table, and put it between `<!-- table: name -->` and `<!-- end -->` in the manual.

    A reduced run passes `is_full=False`, and then only prints. With `some_rows`, each row replaces
    the one with the same first cell, and the others stay.
    """
    table, start = markdown(frame), f"<!-- table: {name} -->"
    print(f"\n{table}\n", flush=True)
    if not is_full:
        print(f"This is not the full run, so the manual's table {name!r} is left as it is.")
        return
    pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    found = [page for page in pages for _ in range(page.read_text("utf-8").count(start))]
    if len(found) != 1:
        raise LookupError(f"The manual needs {start} in one place, and has it in {len(found)}.")
    before, _, rest = found[0].read_text("utf-8").partition(start)
    # Only a table may stand between the markers, so that a lost end never costs any prose.
    old = re.match(r"\s*(?:\|.*\n\s*)*(?=<!-- end -->)", rest)
    if old is None:
        raise LookupError(f"In {found[0].name}, {start} needs a table and then <!-- end -->.")
    if some_rows:
        table = _merged(old.group().strip().splitlines(), table.splitlines())
    found[0].write_text(f"{before}{start}\n{table}\n{rest[old.end() :]}", "utf-8", newline="\n")


def _merged(old, new):
    rows, changed = ({line.split(" | ")[0]: line for line in lines} for lines in (old, new))
    if old[0] != new[0] or not changed.keys() <= rows.keys():
        raise LookupError("The table's columns or rows have changed, so it needs a whole run.")
    return "\n".join((rows | changed).values())
