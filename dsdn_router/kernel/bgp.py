"""Whether this router speaks BGP."""

import socket
import struct

from dsdn_router.kernel import netlink

_BGP_PORT = 179
_SOCKETS_BY_FAMILY = 20
_LISTENING = 1 << 10
_QUESTION = struct.Struct("=BBxxI48x")
_LOCAL_PORT = struct.Struct("!4xH")


def is_listening() -> bool:
    """FRR opens the port with its first `router bgp`. A kernel that cannot say counts as a yes."""
    try:
        return any(
            _LOCAL_PORT.unpack_from(found)[0] == _BGP_PORT
            for family in (socket.AF_INET, socket.AF_INET6)
            for found in netlink.dump(
                _SOCKETS_BY_FAMILY,
                _QUESTION.pack(family, socket.IPPROTO_TCP, _LISTENING),
                netlink.SOCKET_DIAGNOSTICS,
            )
        )
    except OSError:
        return True
