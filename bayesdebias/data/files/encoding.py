"""The text in a file's bytes."""

import codecs
import re
import unicodedata

from bayesdebias._errors import DataWarning, InputError, WarningLog, some

_MARKS = (  # UTF-32 first: its little-endian mark begins like UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 874, 932, 936, 949, 950)]
_CODE_PAGES += ["mac_roman", "cp850"]
_SAMPLE_BYTES = 4096  # searched for the zeros of UTF-16
_SAMPLE_LINES = 5000  # whose words the detector is given
_WORD = re.compile(rb"[A-Za-z\x80-\xff]{0,30}[\x80-\xff][^\s,;\"]{0,60}")


def decode_text(content: bytes, encoding: str | None, log: WarningLog) -> str:
    """Decode by the stated encoding, a byte-order mark, UTF-8, or a guess that is announced."""
    encoding = encoding or _evident_encoding(content) or _guess_code_page(content, log)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"Line {line} is not valid {encoding}. Name the right encoding with encoding=, or "
            "save the file as UTF-8."
        ) from None
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise InputError(
            f"Line {line} holds a NUL character, so it is damaged or not a text table. "
            "Save it again as CSV, Stata, Parquet or Excel."
        )
    # An accent may be stored apart from its letter; names typed in a formula are composed.
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:_SAMPLE_BYTES]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 8:  # digits and delimiters have a zero byte in UTF-16
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8" if even + odd or _decodes(content, "utf-8") else None


def _guess_code_page(content: bytes, log: WarningLog) -> str:
    from charset_normalizer import from_bytes

    lines = [line for line in content.splitlines() if not line.isascii()]
    if sum(_decodes(line, "utf-8") for line in lines) > len(lines) / 4:
        return "utf-8"  # UTF-8 with lines from another source: decoding names the first
    # The detector judges prose, so give it the words and not the numbers around them.
    words = list(
        dict.fromkeys(word for line in lines[:_SAMPLE_LINES] for word in _WORD.findall(line))
    )
    matches = from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES, threshold=0.5)
    ranked = [page for match in matches for page in match.could_be_from_charset]
    # A wrong page turns letters into symbols, which the detector overlooks in short text.
    ranked.sort(key=lambda page: (_count_symbols(words, page), page == "cp1252"))
    if _reads_as_western(words):
        ranked.insert(0, "cp1252")
    encoding = next((page for page in ranked if _decodes(content, page)), None)
    if encoding is None:
        raise InputError("It is not UTF-8, and its encoding is unclear. Name it with encoding=.")
    log.warn(
        f"The file does not state its encoding, so it was read as {encoding}, giving "
        f"{some((word.decode(encoding, 'replace') for word in words), 3)}. If that is wrong, "
        "name the right one with encoding=.",
        DataWarning,
    )
    return encoding


def _count_symbols(words: list[bytes], encoding: str) -> int:
    text = b" ".join(words).decode(encoding, "replace")
    return sum(not (character.isascii() or character.isalpha()) for character in text)


def _reads_as_western(words: list[bytes]) -> bool:
    """Test for the commonest code page, which a few short words cannot prove to the detector."""
    text = " ".join(word.decode("cp1252", "replace") for word in words)
    accented = "À-ÖØ-öø-ÿŒœŠš"
    odd_symbol = rf"[^\s\x00-\x7f{accented}€£¥°§©®²³µºª½–—‘’“”«»…×±]|[²³£¥º][a-z]|\w[‘“£¥]"
    # Other alphabets come out as runs of accents, and Czech or Turkish as rare Nordic letters.
    return not re.search(rf"{odd_symbol}|[{accented}]{{4}}|[ðþýÐÞÝ]|ø[áíé]|ì[a-z]|[a-z][À-Þ]", text)


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeError:
        return False
    return True
