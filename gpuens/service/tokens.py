"""Authentication: the tokens, and the cookie that stands for one in a browser."""

import hashlib
import hmac
import os
import secrets
import time
from pathlib import Path
from typing import Literal

from gpuens.errors import InputError
from gpuens.service.database import Database

TOKEN_VARIABLE = "GPUENS_TOKEN"
READ_TOKEN_VARIABLE = "GPUENS_READ_TOKEN"
COOKIE_SECONDS = 7 * 24 * 3600

Role = Literal["write", "read"]


def token_from_environment(variable: str) -> str:
    """Read a token from an environment variable. It is empty if that is not set."""
    token = os.environ.get(variable, "").strip()
    if not (token.isascii() and token.isprintable()):
        raise InputError(f"{variable} must be plain ASCII, to fit in an HTTP header.")
    return token


class Access:
    """Checks tokens and cookies, holding only their hashes.

    `generated_token` is set if a token was made at this start. It must be shown now, or be lost.
    """

    def __init__(self, folder: Path, database: Database) -> None:
        self._database = database
        self.generated_token: str | None = None
        self.cookie_name = f"gpuens_{_hash(str(folder))[:8]}"  # browsers share cookies over ports
        write_token = token_from_environment(TOKEN_VARIABLE)
        read_token = token_from_environment(READ_TOKEN_VARIABLE)
        if read_token and read_token == write_token:
            raise InputError(f"{READ_TOKEN_VARIABLE} must differ from {TOKEN_VARIABLE}.")
        self._hashes: dict[Role, str] = {"write": _hash(write_token)}
        if not write_token:
            token = secrets.token_urlsafe()
            self._hashes["write"], is_new = _load_or_store(folder / "token.sha256", _hash(token))
            self.generated_token = token if is_new else None
        if read_token:
            self._hashes["read"] = _hash(read_token)

    def role_of_token(self, token: str) -> Role | None:
        """Return the role that a token gives, or None if it is wrong."""
        token_hash = _hash(token.strip())
        matches = [role for role, known in self._hashes.items() if _equal(token_hash, known)]
        return matches[0] if matches else None

    def sign_in(self, role: Role) -> str:
        """Make a cookie that gives a role for `COOKIE_SECONDS`, or until it is signed out."""
        cookie, now = secrets.token_urlsafe(), time.time()
        with self._database.transaction():
            self._database.run("DELETE FROM sign_ins WHERE expires <= ?", now)
            values = _hash(cookie), self._proof(role, cookie), now + COOKIE_SECONDS
            self._database.run("INSERT INTO sign_ins VALUES (?, ?, ?)", *values)
        return cookie

    def sign_out(self, cookie: str) -> None:
        """End the sign-in that a cookie stands for, and so every copy of that cookie."""
        self._database.run("DELETE FROM sign_ins WHERE cookie_sha256 = ?", _hash(cookie))

    def role_of_cookie(self, cookie: str) -> Role | None:
        """Return the role that a cookie gives, or None if it is unknown, expired or signed out."""
        query = "SELECT proof FROM sign_ins WHERE cookie_sha256 = ? AND expires > ?"
        proofs = [row["proof"] for row in self._database.run(query, _hash(cookie), time.time())]
        return next((role for role in self._hashes if self._proof(role, cookie) in proofs), None)

    def _proof(self, role: Role, cookie: str) -> str:
        """Tie a cookie to the token that it was given for, so that a new token ends it."""
        return _hash(f"{role} {self._hashes[role]} {cookie}")


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def _equal(offered: str, expected: str) -> bool:
    """Compare in constant time."""
    return hmac.compare_digest(offered.encode(errors="replace"), expected.encode())


def _load_or_store(path: Path, new: str) -> tuple[str, bool]:
    """Return the secret in a file, storing `new` if there is none, and whether it is new."""
    if path.is_file() and (stored := path.read_text().strip()):
        return stored, False
    path.touch(0o600)
    path.write_text(new)
    return new, True
