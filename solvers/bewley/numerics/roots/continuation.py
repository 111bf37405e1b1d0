"""A problem that is too far from a solved one, reached in shares of the way."""

from collections.abc import Callable

_SHORTEST_STRIDE = 1 / 64


def furthest_share(solves: Callable[[float, float], bool]) -> float:
    """Try the whole way, and failing that, strides that lengthen while they succeed.

    `solves` is given a share to try, and the greatest that is solved so far.
    """
    done, stride = 0.0, 1.0
    while done < 1 and stride >= _SHORTEST_STRIDE:
        share = min(done + stride, 1.0)
        done, stride = (share, 1.5 * stride) if solves(share, done) else (done, 0.4 * stride)
    return done
