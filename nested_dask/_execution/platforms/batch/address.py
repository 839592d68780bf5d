"""The address at which other nodes can reach this one."""

import socket
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path

import psutil
from distributed.utils import ensure_ip


def reachable_host() -> str:
    """Return the host name's address, unless that is of no use to another machine.

    Debian gives a machine's own name the address 127.0.1.1, and some nodes do not know their name.
    """
    with suppress(OSError):
        if _is_shared(address := ensure_ip(socket.gethostname())):
            return str(address)
    is_up = {name for name, state in psutil.net_if_stats().items() if state.isup}
    addresses = {
        name: entry.address
        for name, entries in psutil.net_if_addrs().items()
        for entry in reversed(entries)
        if name in is_up and entry.family == socket.AF_INET and _is_shared(entry.address)
    }
    # The others may be a container's bridge, or a link to the node's own controller.
    preferred = [addresses[name] for name in _default_interfaces() if name in addresses]
    return [*preferred, *addresses.values(), "127.0.0.1"][0]


def _is_shared(address: str) -> bool:
    return not (ip_address(address).is_loopback or ip_address(address).is_link_local)


def _default_interfaces() -> list[str]:
    with suppress(OSError):
        routes = map(str.split, Path("/proc/net/route").read_text().splitlines())
        return [route[0] for route in routes if route[1] == route[7] == "00000000"]
    return []
