"""Bearer tokens: who is calling."""

import hashlib
import logging
import re
import time
from pathlib import Path

from grpc import StatusCode

from distcar.errors import InputError
from distcar.service.monitoring.logs import log
from distcar.service.refusals import Refusal

ANONYMOUS = ""
REREAD_SECONDS = 2.0
_LINE = re.compile(r"([\w.@-]{1,64})\s*:\s*([!-~]{16,})")


class Tokens:
    """A file of NAME:TOKEN lines, which may change while the server runs. Jobs belong to the name."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._owners = {} if path is None else _read(path)
        self._read_at = time.monotonic()

    def owner(self, authorization: str) -> str:
        if self._path is None:
            return ANONYMOUS
        self._refresh(self._path)
        scheme, _, token = authorization.partition(" ")
        owner = self._owners.get(_digest(token.strip())) if scheme.lower() == "bearer" else None
        if owner is None:
            problem = "The server does not know this token." if authorization else "This server needs a token."
            raise Refusal(StatusCode.UNAUTHENTICATED, "UNAUTHENTICATED", f"{problem} Put yours in DISTCAR_TOKEN.")
        return owner

    def _refresh(self, path: Path) -> None:
        if time.monotonic() - self._read_at < REREAD_SECONDS:
            return
        self._read_at = time.monotonic()
        try:
            self._owners = _read(path)
        except InputError as error:
            log("tokens_not_reread", logging.ERROR, cause=str(error))


def _digest(token: str) -> bytes:
    """Comparing digests takes a time that says nothing of the token."""
    return hashlib.sha256(token.encode()).digest()


def _read(path: Path) -> dict[bytes, str]:
    try:
        lines = path.read_text(encoding="utf-8-sig", errors="replace").splitlines()
    except OSError as error:
        raise InputError(f"The tokens in {path} cannot be read ({error.strerror}).") from None
    owners: dict[bytes, str] = {}
    for number, line in enumerate(map(str.strip, lines), start=1):
        if not line or line.startswith("#"):
            continue
        match = _LINE.fullmatch(line)
        if match is None:
            raise InputError(
                f"Line {number} of {path} should be NAME:TOKEN, with a token of at least 16 characters, "
                "such as `openssl rand -hex 32` prints."
            )
        if owners.setdefault(_digest(match[2]), match[1]) != match[1]:
            raise InputError(f"Line {number} of {path} repeats the token of another name.")
    return owners
