"""Whether neighbours will accept this router's certificate."""

import ctypes
import datetime
import os
import pwd
import stat
from collections.abc import Iterator
from pathlib import Path

from dsdn_agent.certificates import check_certificate
from dsdn_agent.config import AgentConfig
from dsdn_agent.pem import read_certificates
from dsdn_agent.preflight.report import Finding
from dsdn_core.errors import InputError

_UNSYNCHRONISED = 5
_SOON = datetime.timedelta(days=30)
_UNITS_USER = "dsdn"
_SET_THE_CLOCK = "timedatectl set-ntp true"


def check_clock() -> Finding:
    # With all its fields 0, the call only reads.
    if ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512)) == _UNSYNCHRONISED:
        detail = "nothing keeps it right, and certificates are judged by it"
        return Finding("clock", "warning", detail, _SET_THE_CLOCK)
    return Finding("clock", "ok", "synchronised")


def check_certificates(config: AgentConfig) -> Iterator[Finding]:
    tls = config.tls
    if not (tls and tls.ca and tls.cert and tls.key):
        return
    renew = f"# from the CA's machine, copy to {tls.cert.parent} what `dsdn pki issue` writes for this router"
    now = datetime.datetime.now(datetime.UTC)
    try:
        own = read_certificates(tls.cert)[0]
        if now < own.not_valid_before_utc:
            detail = (
                f"{tls.cert} is valid from {own.not_valid_before_utc:%F %R} UTC, and it is {now:%F %R} here"
            )
            yield Finding("certificate", "missing", detail, _SET_THE_CLOCK)
            return
        check_certificate(config.router_id, tls.ca, tls.cert, tls.key)
    except InputError as error:
        yield Finding("certificate", "missing", str(error), renew)
        return
    detail = f"valid until {own.not_valid_after_utc:%F}"
    if own.not_valid_after_utc - now < _SOON:
        yield Finding("certificate", "warning", detail, renew)
    else:
        yield Finding("certificate", "ok", detail)
    if _is_hidden_from_the_unit(tls.key):
        detail = f"the user {_UNITS_USER}, as which systemd runs the agent, cannot read {tls.key}"
        yield Finding("key", "warning", detail, f"chown -R {_UNITS_USER} {tls.key.parent}")


def _is_hidden_from_the_unit(path: Path) -> bool:
    try:
        user = pwd.getpwnam(_UNITS_USER)
    except KeyError:
        return False
    found = path.stat()
    if found.st_uid == user.pw_uid:
        return not found.st_mode & stat.S_IRUSR
    in_group = found.st_gid in os.getgrouplist(user.pw_name, user.pw_gid)
    return not found.st_mode & (stat.S_IRGRP if in_group else stat.S_IROTH)
