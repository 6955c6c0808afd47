"""Trial TLS handshakes, which say why a real one fails. gRPC keeps that to itself."""

import asyncio
import contextlib
import os
import ssl
from typing import Any, NamedTuple

from dsdn_core.ids import certificate_name
from dsdn_core.rpc import Tls

TRIAL_SECONDS = 2.0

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


class Validity(NamedTuple):
    """In Unix time."""

    subject: str
    not_before: float
    not_after: float


def check_own_files(router: str, tls: Tls) -> list[Validity]:
    """Shakes hands with itself in memory. Returns the validity of the certificate, and of its CA."""
    try:
        contexts = [_context(tls, side) for side in (ssl.PROTOCOL_TLS_CLIENT, ssl.PROTOCOL_TLS_SERVER)]
        to_client, to_server = ssl.MemoryBIO(), ssl.MemoryBIO()
        client = contexts[0].wrap_bio(to_client, to_server, server_hostname=certificate_name(router))
        server = contexts[1].wrap_bio(to_server, to_client, server_side=True)
        for side in (client, server) * 3:
            with contextlib.suppress(ssl.SSLWantReadError):
                side.do_handshake()
    except ssl.SSLCertVerificationError as error:
        raise CertificateError(f"the certificate {tls.cert} {_verify_error(error)}") from None
    except OSError as error:
        raise CertificateError(
            f"the certificate {tls.cert} cannot be used with its key: {_cause(error)}"
        ) from None
    own: dict[str, Any] = client.getpeercert() or {}
    authorities = [
        _validity(f"the CA in {tls.ca}", each)
        for each in contexts[0].get_ca_certs()
        if each["subject"] == own["issuer"]
    ]
    # During a change of CA the file holds two, which may have one name.
    latest = sorted(authorities, key=lambda each: each.not_after)[-1:]
    return [_validity(f"the certificate {tls.cert}", own), *latest]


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
            if tls:
                context = _context(tls, ssl.PROTOCOL_TLS_CLIENT)
                await writer.start_tls(context, server_hostname=certificate_name(router))
            # A gRPC server speaks first, once it has accepted the client.
            if await reader.read(1):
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


def _context(tls: Tls, side: ssl._SSLMethod) -> ssl.SSLContext:
    for path in (tls.ca, tls.cert, tls.key):
        if path and not os.access(path, os.R_OK):
            raise CertificateError(f"{path} is missing or cannot be read; put the certificate's files back")
    context = ssl.SSLContext(side)
    context.set_alpn_protocols(["h2"])
    context.load_verify_locations(tls.ca)
    # Without a password of ours, OpenSSL would ask for one on the terminal.
    context.load_cert_chain(tls.cert or "", tls.key, password="")
    return context


def _validity(subject: str, certificate: dict[str, Any]) -> Validity:
    return Validity(
        subject, *(ssl.cert_time_to_seconds(certificate[key]) for key in ("notBefore", "notAfter"))
    )


def _verify_error(error: ssl.SSLCertVerificationError) -> str:
    return _VERIFY_ERRORS.get(error.verify_code, f"is refused: {error.verify_message}")


def _cause(error: OSError) -> str:
    if isinstance(error, ssl.SSLError):
        return (error.reason or "it is not PEM").replace("_", " ").lower()
    return error.strerror or "it closed the connection"
