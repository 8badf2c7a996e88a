"""What a URL says: which object it names, and which of the user's settings are for it."""

import re
from collections.abc import Mapping
from typing import Any

import fsspec

#: For each way to sign a URL: the parameters that show it, and all that a renewal may change.
_SIGNATURES = (
    (
        {"x-amz-signature"},
        r"x-amz-(algorithm|credential|date|expires|signedheaders|signature|security-token)",
    ),
    ({"x-goog-signature"}, r"x-goog-(algorithm|credential|date|expires|signedheaders|signature)"),
    ({"signature", "awsaccesskeyid"}, r"signature|awsaccesskeyid|expires|x-amz-security-token"),
    ({"signature", "googleaccessid"}, r"signature|googleaccessid|expires"),
    ({"signature", "key-pair-id"}, r"signature|key-pair-id|expires|policy"),  # CloudFront.
    (
        {"sig", "sv"},  # Azure.
        r"sig|s[vspetri]|srt|spr|sip|sdd|ses|scid|s[au]oid|sk[tesv]|sk[ot]id|sk?du[ot]id",
    ),
)


def is_url(place: str) -> bool:
    return "://" in place


def unsigned(url: str) -> str:
    """The URL less any signature of S3, GCS or Azure. All other parameters may name the object."""
    start, mark, query = url.partition("?") if is_url(url) else (url, "", "")
    pairs = [(pair.partition("=")[0].lower(), pair) for pair in query.split("&")]
    for signs, renewed in _SIGNATURES:
        if signs <= {name for name, _ in pairs}:
            pairs = [(name, pair) for name, pair in pairs if not re.fullmatch(renewed, name)]
    return start + mark + "&".join(pair for _, pair in pairs)


def links_of(url: str) -> list[str]:
    """The parts of a chained URL, outermost first. A plain URL is one, even with `::` in it."""
    return re.split(r"::(?![^/\[\]]*\])", url) if not re.match("https?://", url) else [url]


def protocol_of(link: str) -> str:
    return link.partition("://")[0] if is_url(link) or link.isalpha() else "file"


def options_for(link: str, options: Mapping[str, Any] | None, plain: bool = True) -> dict[str, Any]:
    """The `plain` settings, then those filed under its protocol, then under a start of the URL."""
    protocols, filed, found = set(fsspec.available_protocols()), {}, {}
    for name, value in (options or {}).items():
        if isinstance(value, Mapping) and (is_url(name) or name in protocols):
            filed[name if is_url(name) else f"{name}://"] = value
        elif plain:
            found[name] = value
    whole = (link if is_url(link) else f"{link}://").partition("?")[0] + "/"
    for start in sorted(filed, key=len):
        if whole.startswith(start if start.endswith("/") else f"{start}/"):
            found |= filed[start]
    return found
