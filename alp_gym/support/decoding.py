"""A file's text, however an editor saved it."""

import re
import unicodedata
import warnings
from pathlib import Path

from alp_gym.support.checks import TooLargeError, wrong

_MARKED = ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
"""The encodings that a byte-order mark or a pattern of zeros shows. They overrule a named one."""
_ADVICE = "save it as UTF-8, or name its encoding (encoding= or --encoding), such as cp1251"


def read_text(path: Path, encoding: str | None, max_bytes: int, *, is_table: bool = False) -> str:
    """The text of a file, made `tidy`.

    Args:
        path: The file.
        encoding: Its code page. Without one, a file that is not Unicode is read as Windows-1252,
            with a warning, since a few names are too little to tell code pages apart.
        max_bytes: The most bytes that it may have.
        is_table: A table may be UTF-8 in spite of the `encoding`, which it can have from its
            network. It gets no warning, as digits are the same in every code page.
    """
    with path.open("rb") as file:
        data = file.read(max_bytes + 1)
    if len(data) > max_bytes:
        raise TooLargeError(f"{path}: a file of this kind may have at most {max_bytes:,} bytes")
    found = encoding_of(data, encoding, is_table)
    try:
        text = data.decode(found, "replace" if is_table and not encoding else "strict")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(f"{path}, line {line}: this is not {found} text; {_ADVICE}") from None
    if "\0" in (text := tidy(text)):
        raise ValueError(f"{path}: this is not a text file; save it as plain text in UTF-8")
    is_assumed = found == "cp1252" and not encoding and not is_table
    if is_assumed and (word := re.search(r"\w{,30}[^\0-\x7f]\w{,30}", text)):
        line = text[: word.start()].count("\n") + 1
        reading = f"not UTF-8, so read as Windows-1252 (as in {word[0]!r})"
        warnings.warn(f"{path}, line {line}: {reading}; if that is wrong, {_ADVICE}", stacklevel=3)
    return text


def encoding_of(data: bytes, encoding: str | None, is_table: bool) -> str:
    """The encoding of some bytes. The other arguments are as in `read_text`."""
    import chardet

    unpadded = data.rstrip(b"\x1a\0")
    found = chardet.detect(
        data if 0 in unpadded else unpadded,  # zeros at the end alone say nothing of the encoding
        max_bytes=len(data) + 1,
        include_encodings=[*_MARKED, "utf-8", "cp1252"],
        no_match_encoding="cp1252",
        compat_names=False,
    )["encoding"]
    if (
        encoding
        and found not in _MARKED
        and not (is_table and found == "utf-8" and not data.isascii())
    ):
        found = encoding
    try:
        b"\0\0\0\0".decode(found or "utf-8", "replace")
    except LookupError:
        raise wrong("encoding", encoding, "a name such as 'cp1251'") from None
    return found or "utf-8"  # with control characters


def tidy(text: str) -> str:
    """Text with plain line ends and spaces, and with accents in one form."""
    text = re.sub("[\ufeff\u200b]|^ï»¿", "", text)  # byte-order marks and zero-width spaces
    text = text.rstrip("\x1a\0")  # the end-of-file mark of DOS, and padding
    text = re.sub("\r+\n|\r", "\n", text)
    return unicodedata.normalize("NFC", text.replace("\N{NO-BREAK SPACE}", " "))
