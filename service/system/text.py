"""Escapes text from outside, such as an svID, for logs, MQTT topics and CSV cells."""

from urllib.parse import quote, unquote

_FORMULA_STARTS = ("=", "+", "-", "@")


def printable(text: str) -> str:
    """For logs and terminals: control characters become escapes."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def topic_level(text: str) -> str:
    """One level of an MQTT topic, percent-encoded so that `from_topic_level` restores it."""
    return "".join(
        c if c.isprintable() and c not in "/+#%" else quote(c, safe="", errors="replace")
        for c in text
    )


def from_topic_level(level: str) -> str:
    return unquote(level)


def csv_cell(text: str) -> str:
    """A CSV cell that a spreadsheet shows and does not run."""
    text = printable(text)
    if text.lstrip().startswith(_FORMULA_STARTS):
        text = "'" + text
    if any(c in text for c in ',";'):
        return '"' + text.replace('"', '""') + '"'
    return text
