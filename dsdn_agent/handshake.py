"""Trial TLS handshakes, which say why a real one fails. gRPC keeps that to itself."""

import asyncio
import contextlib
import os
import ssl

from dsdn_core.ids import certificate_name
from dsdn_core.rpc import Tls

TRIAL_SECONDS = 2.0
_READ_BYTES = 1 << 14

_RENEW = "`dsdn pki issue` makes a new one"
# By OpenSSL's X509_V_ERR codes.
_VERIFY_ERRORS = {
    9: "is not valid yet; check the clocks",
    10: f"has expired; {_RENEW}",
    62: f"is another router's; {_RENEW}",
    **dict.fromkeys(
        (2, 7, 18, 19, 20, 21), "is from a CA that `tls.ca` does not hold; issue both from one CA"
    ),
}


class CertificateError(Exception):
    pass


async def diagnose(host: str, port: int, router: str, tls: Tls | None) -> str:
    """Why there can be no stream to that router. Empty if nothing here prevents one."""
    try:
        async with asyncio.timeout(TRIAL_SECONDS):
            reader, writer = await asyncio.open_connection(host, port)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else "no answer"
        return f"its TCP port {port} cannot be reached ({cause}); look for a firewall or a one-way fault"
    try:
        async with asyncio.timeout(TRIAL_SECONDS):
            # A gRPC server speaks first, once it has accepted the client.
            if await (_read_over_tls(reader, writer, router, tls) if tls else reader.read(1)):
                return ""
            refusal = "it closed the connection"
    except ssl.SSLCertVerificationError as error:
        return f"the handshake fails: its certificate {_verify_error(error)}"
    except CertificateError as error:
        return f"the handshake fails: {error}"
    except TimeoutError:
        refusal = "no answer"
    except OSError as error:
        refusal = _cause(error)
    finally:
        writer.transport.abort()
    if not tls or refusal == "wrong version number":
        return "the handshake fails: only one of us uses TLS; give both `tls`, or both `insecure: true`"
    return f"the handshake fails: it does not accept our certificate ({refusal}); compare the CAs and clocks"


async def _read_over_tls(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, router: str, tls: Tls
) -> bytes:
    """The first byte, or none. The agent's asyncio has no TLS of its own: see `dsdn_core.lean`."""
    incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
    client = _context(tls).wrap_bio(incoming, outgoing, server_hostname=certificate_name(router))
    while True:
        with contextlib.suppress(ssl.SSLWantReadError):
            client.do_handshake()
            return client.read(1)
        writer.write(outgoing.read())
        if not (data := await reader.read(_READ_BYTES)):
            return b""
        incoming.write(data)


def _context(tls: Tls) -> ssl.SSLContext:
    for path in (tls.ca, tls.cert, tls.key):
        if path and not os.access(path, os.R_OK):
            raise CertificateError(f"{path} is missing or cannot be read; put the certificate's files back")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_alpn_protocols(["h2"])
    context.load_verify_locations(tls.ca)
    # Without a password of ours, OpenSSL would ask for one on the terminal.
    context.load_cert_chain(tls.cert or "", tls.key, password="")
    return context


def _verify_error(error: ssl.SSLCertVerificationError) -> str:
    return _VERIFY_ERRORS.get(error.verify_code, f"is refused: {error.verify_message}")


def _cause(error: OSError) -> str:
    if isinstance(error, ssl.SSLError):
        return (error.reason or "it is not PEM").replace("_", " ").lower()
    return error.strerror or "it closed the connection"
