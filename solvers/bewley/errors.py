"""The one error that a solve raises."""

from collections.abc import Iterable
from typing import Literal, Self

from bewley_client.text import printable

# The keys that lead to a field of a spec.
Place = tuple[str | int, ...]
ErrorCode = Literal["invalid_spec", "too_large", "no_solution", "indeterminate", "not_converged", "timeout"]


class SolveError(Exception):
    """Why there is no result: a `code`, a `detail` for people, and the spec's faulty fields in `errors`."""

    def __init__(self, code: ErrorCode, detail: str, errors: Iterable[dict[str, str]] = ()) -> None:
        self.code = code
        self.detail = printable(detail)
        # A pointer is for programs, and must still lead to its field.
        self.errors = [
            {key: (_encodable if key == "pointer" else printable)(text) for key, text in error.items()}
            for error in errors
        ]
        super().__init__(code, self.detail)

    def __str__(self) -> str:
        return self.detail

    @classmethod
    def at(cls, path: str | Place, message: str, code: ErrorCode = "invalid_spec") -> Self:
        """Blame the spec's field at a path, dotted or as its keys. With no keys, blame the whole spec."""
        keys = path.split(".") if isinstance(path, str) else [str(key) for key in path]
        return cls(
            code, f"{'.'.join(keys) or 'spec'}: {message}", [{"pointer": pointer(keys), "message": message}]
        )


def _encodable(text: str) -> str:
    """JSON lets text hold half of a surrogate pair."""
    return text.encode(errors="backslashreplace").decode()


def pointer(keys: Iterable[str | int]) -> str:
    """The JSON pointer (RFC 6901) to a nested key."""
    return "".join("/" + str(key).replace("~", "~0").replace("/", "~1") for key in keys)
