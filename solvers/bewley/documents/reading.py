"""The one place where bytes become a spec, for HTTP and the command line alike."""

import json
import math
import re
from collections import Counter
from typing import Any

from bewley.documents.formats import READERS, FormatError, Pairs
from bewley.errors import Place, SolveError
from bewley.models.validation import parse_spec
from bewley.specs import Request

MAX_DEPTH = 32
_TOO_DEEP = f"is nested more than {MAX_DEPTH} levels deep."
_HALF_CHARACTER = re.compile("[\ud800-\udfff]")


def read_spec(data: bytes, suffix: str = ".json") -> Request:
    return parse_spec(read_document(data, suffix))


def read_document(data: bytes, suffix: str = ".json") -> Any:
    """The plain data in a document: JSON, unless the file's `suffix` says YAML or TOML.

    Raises SolveError with the cause and the place of any fault.
    """
    text = _text(data)
    if not text.strip():
        raise SolveError.at((), "is empty. It should be a JSON object.")
    try:
        read = READERS.get(suffix.lower())
        document = read(text) if read else json.loads(text, object_pairs_hook=Pairs, parse_int=_integer)
    except FormatError as error:
        raise SolveError.at((), str(error), error.code) from None
    except json.JSONDecodeError as error:
        raise _syntax_refusal(error) from None
    except RecursionError:
        raise SolveError.at((), _TOO_DEEP, "too_large") from None
    return _unambiguous(document, ())


def _text(data: bytes) -> str:
    encoding = json.detect_encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        name = encoding.removesuffix("-sig").upper()
        raise SolveError.at((), f"is not {name} text, at byte {error.start + 1}. Save it as UTF-8.") from None


def _integer(digits: str) -> int | float:
    """Longer integers fit neither NumPy nor the stored JSON."""
    return int(digits) if len(digits) <= 18 else float(digits)


def _unambiguous(value: Any, path: Place) -> Any:
    """Plain dicts and lists, without what Python's parser lets through and JSON readers disagree on."""
    if len(path) > MAX_DEPTH:
        raise SolveError.at(path[:1], _TOO_DEEP, "too_large")
    if isinstance(value, Pairs):
        for key, count in Counter(key for key, _ in value).items():
            _unambiguous(key, path)
            if count > 1:
                raise SolveError.at((*path, key), f"is given {count} times. Keep one.")
        return {key: _unambiguous(item, (*path, key)) for key, item in value}
    if isinstance(value, list):
        return [_unambiguous(item, (*path, index)) for index, item in enumerate(value)]
    if isinstance(value, float) and not math.isfinite(value):
        raise SolveError.at(
            path, f"must be a finite number, but is {'NaN' if math.isnan(value) else 'infinite'}."
        )
    if isinstance(value, str) and _HALF_CHARACTER.search(value):
        raise SolveError.at(path, "holds a \\u escape that is only half a character.")
    return value


def _syntax_refusal(error: json.JSONDecodeError) -> SolveError:
    text, position = error.doc, error.pos
    before, after = text[:position].rstrip(), text[position:]
    if "trailing comma" in error.msg:  # Python 3.13 and later
        cause = "a trailing comma. Remove it"
    elif before.endswith(",") and after.startswith(("}", "]")):
        position, cause = len(before) - 1, "a trailing comma. Remove it"
    elif re.fullmatch(r"\d,\d", text[position - 2 : position + 1]):
        position = position - 1
        cause = "a decimal comma. Write numbers with a point, as in 0.05"
    elif after.startswith(("//", "/*", "#", "%")):
        cause = "a comment, which JSON does not have. Remove it"
    elif after.startswith(("'", "\u201c", "\u2018")):
        cause = 'the wrong quotation mark. JSON takes straight double ones, as in "rho"'
    elif after.startswith("```"):
        cause = "a Markdown fence. Keep only what is inside it"
    elif re.match(r"-?\.\d", after):
        cause = "a number that starts with a point. Write 0.05, not .05"
    elif not after:
        cause = "the text ends before every bracket is closed"
    else:
        cause = error.msg[0].lower() + error.msg[1:].removesuffix(" at").removesuffix(" starting")
    place = json.JSONDecodeError("", text, position)
    return SolveError.at((), f"is not valid JSON at line {place.lineno}, column {place.colno}: {cause}.")
