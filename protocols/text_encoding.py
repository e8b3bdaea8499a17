"""Decodes text files whose encoding is not declared: UTF-8, -16, -32 or a legacy code page."""

import codecs
import math
import re
from collections.abc import Callable
from functools import partial
from itertools import islice

from protocols.errors import DecodeError

__all__ = ["decode_text", "guess_code_page", "wide_encoding"]

# UTF-32's little-endian byte-order mark begins with UTF-16's, so UTF-32 is tried first.
_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_SNIFF_BYTES = 256
_GUESS_WORDS = 4096
# A word from its first non-ASCII byte on. In the code pages that we try, a multi-byte character
# never contains a space, a comma or a line end, so these bytes safely end a word.
_NON_ASCII_WORD = re.compile(rb"[\x80-\xff][^\0-/]{0,255}")


def decode_text(data: bytes, encoding: str | None = None, *, lenient: bool = False) -> str:
    """Text with LF line ends and no byte-order mark. Without `encoding`: UTF-8, -16 or -32.

    If `lenient`, bytes that make no character become U+FFFD.
    """
    chosen = encoding or wide_encoding(data) or "utf-8"
    try:
        text = data.decode(chosen, "replace" if lenient else "strict")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        remedy = "name the right encoding" if encoding else "save it as UTF-8"
        raise DecodeError(
            "encoding",
            f"line {line} is not {chosen.upper()} text (byte 0x{data[error.start]:02X}): {remedy}",
        ) from error
    except (LookupError, ValueError) as error:
        raise DecodeError(
            "encoding", f"{chosen!r} is not a text encoding: use a name such as cp1252 or gbk"
        ) from error
    if "\0" in text:
        raise DecodeError("encoding", "this is binary data and not text: check the file's name")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or else by the zeros that pad ASCII letters."""
    for encoding in _WIDE:
        if data.startswith("\ufeff".encode(encoding)):
            return encoding
    head = data[:_SNIFF_BYTES]
    if b"\0" in head:
        for encoding in _WIDE:
            text = head.decode(encoding, "replace")
            if 2 * sum("\t" <= character <= "~" for character in text) > len(text):
                return encoding
    return None


def guess_code_page(data: bytes) -> str | None:
    """The code page in which `data` reads most like words; None if `data` is valid Unicode.

    Made for the few short names in a header, which are too little for statistical detectors.
    """
    if wide_encoding(data) or data.startswith(codecs.BOM_UTF8) or _decodes(data, "utf-8"):
        return None
    found = islice(_NON_ASCII_WORD.finditer(data), _GUESS_WORDS)
    words = {data[max(word.start() - 1, 0) : word.end()] for word in found}
    return max(_CODE_PAGES, key=lambda page: _score(page, sorted(words)))


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _score(page: str, words: list[bytes]) -> float:
    """How plausible `words` are in this code page.

    Recorders cut names to a count of bytes, so a word that ends inside a character lowers the score
    but does not rule the page out.
    """
    decoder = codecs.getincrementaldecoder(page)
    try:
        text = ",".join(decoder().decode(word) for word in words)
    except UnicodeDecodeError:
        return -math.inf
    return _CODE_PAGES[page](text) - sum(not _decodes(word, page) for word in words)


# Each score is about 1 for a byte that belongs to a likely word, and negative for an unlikely one.


def _score_latin(letters: str, text: str) -> float:
    score = 0.0
    for run in re.findall(r"[^\0-\x7f]+", text):
        known = sum(character.lower() in letters or character in "°µ²º№–" for character in run)
        score += (known if len(run) <= 2 else 0) - 2 * (len(run) - known)
    return score


def _score_cyrillic(text: str) -> float:
    score = 0.0
    for character in re.findall(r"[^\0-\x7f]", text.lower()):
        if character in "оеаинтсрвлкмдпуфз":
            score += 1.1
        else:
            score += 0.5 if character in "бгёжйхцчшщъыьэюяіїє№°" else -2
    # "Iа" and "Uв" are usual, but no other mix of alphabets is, nor a capital inside a word.
    mixed = re.findall(r"[a-z][А-я]|[А-я][a-z]|[A-HJ-TV-Z][А-я]|[а-я][А-Я]", text)
    return score - 1.5 * len(mixed)


def _score_east_asian(page: str, common: range, power_terms: str, text: str) -> float:
    """`common` is the code range of everyday characters; `power_terms` are power-system ones."""
    score = 0.0
    for character in re.findall(r"[^\0-\x7f]", text):
        code = character.encode(page, "replace")
        if character in power_terms:
            score += 4
        elif int.from_bytes(code) in common:
            score += 1.6 if code[-1] > 0x7F else 0.5
        elif len(code) != 2:
            score -= 1
    return score


_CODE_PAGES: dict[str, Callable[[str], float]] = {
    "cp1252": partial(_score_latin, "àáâãäåæçèéêëíîïñóôõöøúûüß"),
    "cp1250": partial(_score_latin, "áäâăąćčçďéęěíîłńňóöőřśšşťţúůüűýźżž"),
    "cp1251": _score_cyrillic,
    "cp866": _score_cyrillic,
    "gb18030": partial(_score_east_asian, "gb18030", range(0xB0A1, 0xD7FA), "电压流线相变站开关母"),
    "cp932": partial(_score_east_asian, "cp932", range(0x829F, 0x9873), "電圧流線相変所遮断母"),
    "cp949": partial(_score_east_asian, "cp949", range(0xB0A1, 0xC8FF), "전압류선상변소차단모"),
    "cp950": partial(_score_east_asian, "cp950", range(0xA440, 0xC67F), "電壓流線相變站開關母"),
    "utf-8": lambda text: 3 * (len(text.encode()) - len(text)),
}
