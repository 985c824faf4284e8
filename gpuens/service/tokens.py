"""Who may do what: the tokens, and the cookie that stands for one in a browser."""

import hashlib
import hmac
import os
import secrets
import time
from pathlib import Path
from typing import Literal

from gpuens.errors import InputError

TOKEN, READ_TOKEN = "GPUENS_TOKEN", "GPUENS_READ_TOKEN"
COOKIE_SECONDS = 7 * 24 * 3600

Role = Literal["write", "read"]


def token_from(variable: str) -> str:
    token = os.environ.get(variable, "").strip()
    if not (token.isascii() and token.isprintable()):
        raise InputError(f"{variable} must be plain ASCII, to fit in an HTTP header.")
    return token


class Access:
    """Holds only the tokens' hashes. `generated` is a new token, which must be shown now."""

    def __init__(self, folder: Path) -> None:
        self.generated: str | None = None
        self.cookie_name = f"gpuens_{_hash(str(folder))[:8]}"  # browsers share cookies over ports
        given, reading = token_from(TOKEN), token_from(READ_TOKEN)
        if reading and reading == given:
            raise InputError(f"{READ_TOKEN} must differ from {TOKEN}.")
        self._cookie_key, _ = _kept_secret(folder / "cookie.key", secrets.token_hex())
        self._hashes: dict[Role, str] = {"write": _hash(given)}
        if not given:
            token = secrets.token_urlsafe()
            self._hashes["write"], is_new = _kept_secret(folder / "token.sha256", _hash(token))
            self.generated = token if is_new else None
        if reading:
            self._hashes["read"] = _hash(reading)

    def role_of_token(self, token: str) -> Role | None:
        given = _hash(token.strip())
        matches = [role for role, own in self._hashes.items() if _equal(given, own)]
        return matches[0] if matches else None

    def cookie(self, role: Role) -> str:
        return self._signed(role, str(int(time.time()) + COOKIE_SECONDS))

    def role_of_cookie(self, cookie: str) -> Role | None:
        expiry = cookie.partition(".")[0]
        matches = [role for role in self._hashes if _equal(cookie, self._signed(role, expiry))]
        return matches[0] if matches and int(expiry) > time.time() else None

    def _signed(self, role: Role, expiry: str) -> str:
        """With the token's hash, so that a new token ends the old one's cookies."""
        message = f"{role} {self._hashes[role]} {expiry}".encode(errors="replace")
        return f"{expiry}.{hmac.new(self._cookie_key.encode(), message, 'sha256').hexdigest()}"


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def _equal(given: str, own: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), own.encode())


def _kept_secret(path: Path, new: str) -> tuple[str, bool]:
    """The one on the disk, or else the new one; and whether it is the new one."""
    if path.is_file() and (kept := path.read_text().strip()):
        return kept, False
    path.touch(0o600)
    path.write_text(new)
    return new, True
