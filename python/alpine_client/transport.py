"""Requests to an edge's API."""

import json
import os
import ssl
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Mapping
from pathlib import Path

TIMEOUT_SECONDS = 600


class EdgeError(Exception):
    """The edge has refused a request, or does not answer."""


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect would take the token to another address."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


class Transport:
    """Finds an edge as `alpine-edge` does: by ALPINE_EDGE and ALPINE_TOKEN, or else in the folder ALPINE_DATA."""

    def __init__(self, url: str | None, token: str | None, ca: str | Path | None) -> None:
        self._url = (url or _setting("ALPINE_EDGE", "address")).rstrip("/")
        self._token = token or _setting("ALPINE_TOKEN", "token")
        if not self._url.startswith(("http://", "https://")):
            raise EdgeError(f"{self._url!r} is not an http or https URL")
        tls = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=ca))
        self._opener = urllib.request.build_opener(tls, _NoRedirects, urllib.request.ProxyHandler({}))

    def send(self, path: str, query: Mapping[str, str], body: bytes | None = None) -> str:
        """The answer to a GET, or with a body to a POST."""
        url = f"{self._url}/api/v1/{path}?{urllib.parse.urlencode(query)}".removesuffix("?")
        request = urllib.request.Request(url, body, {"Authorization": f"Bearer {self._token}"})
        try:
            with self._opener.open(request, timeout=TIMEOUT_SECONDS) as answer:
                # An old route ignores what it does not know, and would answer another question.
                if unknown := answer.headers.get("Alpine-Unknown-Parameters"):
                    raise EdgeError(f"the edge does not know {unknown}")
                return str(answer.read().decode())
        except urllib.error.HTTPError as refusal:
            raise EdgeError(_cause(refusal)) from None
        except OSError as error:
            raise EdgeError(f"the edge at {self._url} does not answer: {error}") from error


def _setting(variable: str, file: str) -> str:
    if value := os.environ.get(variable):
        return value.strip()
    if folder := os.environ.get("ALPINE_DATA"):
        return (Path(folder) / file).read_text().strip()
    raise EdgeError(f"give the edge's {file}, or set {variable} or ALPINE_DATA")


def _cause(refusal: urllib.error.HTTPError) -> str:
    try:
        return str(json.load(refusal)["error"])
    except (ValueError, KeyError, TypeError):
        return f"the edge answers {refusal.code}"
