"""Keeping the credentials in a URL out of messages and records."""

import re
from urllib.parse import unquote

_USER = re.compile(r"(?<=://)\S*@")
_QUERY = re.compile(r"(?<=[?&;])(\w*(?:pass|pwd|token|secret|key)\w*=)([^&;\s]+)", re.IGNORECASE)
_known: set[str] = set()


def note_secrets(url: str | None) -> None:
    """Libraries quote parts of a URL in their errors, so `scrubbed` also hides its secrets on their own."""
    users = re.findall(r"(?<=://).*(?=@)", url or "")
    found = [user.split(":", 1)[-1] for user in users] + [value for _, value in _QUERY.findall(url or "")]
    _known.update(form for secret in found for form in (secret, unquote(secret)) if len(form) > 3)


def scrubbed(text: object) -> str:
    text = str(text)
    for secret in sorted(_known, key=len, reverse=True):
        text = text.replace(secret, "***")
    return _QUERY.sub(r"\1***", _USER.sub("***@", text))
