"""Text from bytes, however the file was saved."""

import codecs
import re

from bayesdyn.errors import BayesdynError, RecordError

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Western words have an accent here and there. Other scripts fill whole words with high bytes.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]")


def decode_text(
    data: bytes, encoding: str | None = None, error: type[BayesdynError] = RecordError
) -> str:
    """Decode a whole file, dropping any byte-order mark and ending every line with a line feed.

    `encoding` is for a file with no mark. Without it, UTF-16, UTF-8 and the Western Windows code
    page are recognised, and others raise `error`. It names the line; the caller adds the file.
    """
    stated = marked_encoding(data) or encoding
    try:
        text = data.decode(stated or "utf-8")
    except LookupError:
        raise error(f"{encoding!r} is not an encoding. Try one such as 'cp1250'.") from None
    except UnicodeDecodeError as failure:
        if stated:
            line = data[: failure.start].decode(stated, "replace").count("\n") + 1
            raise error(
                f"The text at line {line} is not valid {stated}: "
                "the file is cut short, damaged or in another encoding."
            ) from None
        if found := _NOT_WESTERN.search(data):
            line = len(data[: found.end()].splitlines())
            raise error(
                f"The text at line {line} is neither UTF-8 nor Western European. Save the file "
                "as UTF-8, or name its code page, as in encoding='cp1251'."
            ) from None
        text = data.decode("cp1252")
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def marked_encoding(data: bytes) -> str | None:
    """Return the encoding shown by a byte-order mark, or by UTF-16's alternating zero bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]  # in UTF-16, Latin text has mostly zero high bytes
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 20:
            return encoding
    return None
