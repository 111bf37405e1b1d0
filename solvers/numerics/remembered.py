"""A property that is worked out once for each instance."""

from functools import cached_property
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    remembered = cached_property
else:

    class remembered(cached_property):
        """Without the lock by which Python 3.11 makes each instance wait for all the others."""

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            found = instance.__dict__[self.attrname] = self.func(instance)
            return found
