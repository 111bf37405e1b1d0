"""Which hosts are this machine."""

import ipaddress
import socket
from contextlib import suppress


def is_this_machine(host: str) -> bool:
    """Whether a call to `host` stays on loopback. A proxy would see its key, and then call a machine of its own.

    No name is looked up. 0.0.0.0 counts, since a server that listens everywhere prints it as its address.
    """
    host = host.lower().removesuffix(".")
    with suppress(OSError, ValueError):
        host = socket.inet_ntoa(socket.inet_aton(host))  # short forms, such as 127.1
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host.rpartition(".")[2] == "localhost"
    address = getattr(address, "ipv4_mapped", None) or address
    return address.is_loopback or address.is_unspecified
