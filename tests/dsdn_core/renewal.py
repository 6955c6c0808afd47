"""Renews a server's certificate for every handshake, while many are under way. A crash ends the process."""

import asyncio
import itertools
import sys
import time
from pathlib import Path

from dsdn_core import rpc
from dsdn_core.ids import certificate_name
from dsdn_ops import pki

SECONDS = 2
CLIENTS = 48


async def main(directory):
    authority = pki.create_authority(directory / "ca")
    tls = pki.issue(authority, "A", directory / "A")
    client = pki.issue(authority, "B", directory / "B")._replace(server_name=certificate_name("A"))
    server = rpc.new_server()
    address = f"127.0.0.1:{rpc.listen(server, '127.0.0.1:0', tls)}"
    await server.start()
    read, endings = rpc._read, itertools.cycle([b"\n", b""])
    rpc._read = lambda path: read(path) + next(endings) if path == tls.cert else read(path)
    end = time.monotonic() + SECONDS

    async def connect_again_and_again():
        while time.monotonic() < end:
            async with rpc.open_channel(address, client) as channel:
                await channel.channel_ready()

    await asyncio.gather(*(connect_again_and_again() for _ in range(CLIENTS)))
    await server.stop(None)


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1])))
