"""What the dates of a path share: whatever reads nothing that has moved is not worked out again."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import NamedTuple, TypeVar, cast

_Made = TypeVar("_Made")


class _Kept(NamedTuple):
    key: tuple[object, ...]
    read: Mapping[str, object]
    """Held so that no other array takes the identity of one of these."""
    made: object


class Memo:
    """The latest result under each label."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, _Kept] = {}

    def reused(
        self,
        label: Hashable,
        given: object,
        names: Iterable[str],
        known: Mapping[str, object],
        make: Callable[[], _Made],
    ) -> _Made:
        """What `make` returns, which depends only on what is `given` and on the `known` values of those `names`.

        Arrays among those count as unchanged only if they are the same objects.
        """
        read = {name: known.get(name) for name in names}
        key = given, {name: x if isinstance(x, float) else id(x) for name, x in read.items()}
        kept = self._kept.get(label)
        if kept is None or kept.key != key:
            kept = self._kept[label] = _Kept(key, read, make())
        return cast(_Made, kept.made)
