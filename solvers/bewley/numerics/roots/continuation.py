"""Continuation (homotopy): a problem that is too far from a solved one, reached in shares of the way."""

from collections.abc import Callable

# A stride grows by the first factor after a success, and shrinks by the second after a failure.
_LONGER, _SHORTER = 1.5, 0.4
# Five failures in a row fall below this, and end the search.
_SHORTEST_STRIDE = 1 / 64


def furthest_share(solves: Callable[[float, float], bool]) -> float:
    """The greatest share of the way that could be solved, which is 1 on success. The whole way is tried first.

    `solves` is given a share to try and the greatest solved so far, and says whether it succeeded.
    """
    done, stride = 0.0, 1.0
    while done < 1 and stride >= _SHORTEST_STRIDE:
        share = min(done + stride, 1.0)
        done, stride = (share, _LONGER * stride) if solves(share, done) else (done, _SHORTER * stride)
    return done
