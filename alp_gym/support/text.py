"""Users' names, made safe to show."""

import unicodedata


def printable(text: str) -> str:
    """The text with control characters, which a terminal would obey, written as escapes."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") else c for c in text)


def shorten(text: str, width: int) -> str:
    """Printable text of at most `width` characters."""
    text = printable(text)
    return text if len(text) <= width else text[: width - 1] + "…"
