"""Who may use the server: its API keys, and whose jobs each of them sees."""

import hashlib
import hmac
import ipaddress
import logging
import re
from collections.abc import Iterable

from bewley_service.errors import CommandError
from bewley_service.settings import Settings, unknown_variables

# The owner of the jobs that were submitted with no key.
NO_KEY = ""
_MEANT_AS_KEYS = re.compile("KEY|KYE|TOKEN|SECRET|PASS|AUTH|API_?K", re.IGNORECASE)

log = logging.getLogger("bewley.api")


class Keys:
    """Each of the `given` keys has jobs of its own. The key that a server has `made` only guards its door.

    That one sees the jobs of no key, so they stay when the key is replaced, or the server moves to or from loopback.
    """

    def __init__(self, given: Iterable[str], made: str | None = None) -> None:
        self._owners = {digest: digest for digest in map(_digest, given)}
        if made:
            self._owners[_digest(made)] = NO_KEY

    def __bool__(self) -> bool:
        return bool(self._owners)

    def owner_of(self, key: str) -> str | None:
        offered = _digest(key)
        # Digests have one length, and every key is compared, so the time tells nothing.
        found = [owner for digest, owner in self._owners.items() if hmac.compare_digest(offered, digest)]
        return found[0] if found else None


def _digest(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()


def lacks_key(settings: Settings, address: str) -> bool:
    """Whether a server at `address` would be open to the network, although its operator has not chosen that."""
    if settings.api_keys or ipaddress.ip_address(address).is_loopback:
        return False
    if not settings.open_access:
        return True
    if slips := [name for name in unknown_variables() if _MEANT_AS_KEYS.search(name)]:
        raise CommandError(
            f"{slips[0]} is no setting, so the server would be open to the network. Did you mean BEWLEY_API_KEYS?"
        )
    log.warning(
        "OPEN TO THE NETWORK: listening on %s with no API key, as BEWLEY_OPEN_ACCESS asks. Whoever reaches the "
        "port can run jobs, and read or delete everyone's.",
        address,
    )
    return False
