"""Parse URLs: strip their signatures, split chained ones, and pick their storage options."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import fsspec

from fkf_dask.base.errors import redacted

#: For each way to sign a URL: the query parameters by which it is recognised, and a pattern for
#: all those that may change when the signature is renewed.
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
#: How the URL of an object in S3, Azure or GCS goes on to name one of its versions.
_OBJECT_VERSION = re.compile(r"\?(versionId|versionid|generation)=")


class SplitUrl(NamedTuple):
    """A URL without its query string, and that string without its `?`."""

    address: str
    query: str


def is_url(place: str) -> bool:
    return "://" in place


def is_web_url(place: str) -> bool:
    return place.startswith(("http://", "https://"))


def split_query(url: str) -> SplitUrl:
    """Split a URL, or a path in remote storage, where its query string begins.

    In HTTP that is at the first `?`. Elsewhere a `?` is part of a name, unless it picks an object's
    version, as in `s3://bucket/X.npy?versionId=3`.
    """
    mark = re.search(r"\?", url) if is_web_url(url) else _OBJECT_VERSION.search(url)
    if mark is None:
        return SplitUrl(url, "")
    return SplitUrl(url[: mark.start()], url[mark.start() + 1 :])


def printable_url(url: str) -> str:
    """Return a URL without its credentials. A `?` in a name stays, unless a secret may follow."""
    address, question_mark, rest = url.partition("?")
    if re.search("https?://", address) or "=" in rest or "@" in rest:
        return redacted(url)
    return redacted(address) + question_mark + rest


def unsigned(url: str) -> str:
    """Return a URL without the query parameters of any S3, GCS, CloudFront or Azure signature.

    All other parameters stay, as they may name the object.
    """
    address, question_mark, query = url.partition("?") if is_url(url) else (url, "", "")
    pairs = [(pair.partition("=")[0].lower(), pair) for pair in query.split("&")]
    for required, renewable in _SIGNATURES:
        if required <= {name for name, _ in pairs}:
            pairs = [(name, pair) for name, pair in pairs if not re.fullmatch(renewable, name)]
    return address + question_mark + "&".join(pair for _, pair in pairs)


def split_chain(url: str) -> list[str]:
    """Split a chained fsspec URL, such as `zip://x.csv::s3://b/a.zip`, into its links.

    The outermost link comes first. An HTTP URL is one link, even with `::` in it.
    """
    if is_web_url(url):
        return [url]
    return re.split(r"::(?![^/\[\]]*\])", url)  # But not within the brackets of an IPv6 address.


def protocol_of(link: str) -> str:
    """Return the protocol of a URL or of one link of a chained URL, or "file" for a local path.

    A bare word, such as `simplecache`, is itself a protocol.
    """
    return link.partition("://")[0] if is_url(link) or link.isalpha() else "file"


def options_for(link: str, options: Mapping[str, Any] | None, plain: bool = True) -> dict[str, Any]:
    """Return those of the user's storage options that apply to the URL `link`, merged into one.

    Later ones in this order override earlier ones:

    1. The top-level options, if `plain` is true.
    2. Those nested under the URL's protocol, as in `{"s3": {...}}`.
    3. Those nested under a prefix of the URL, as in `{"s3://bucket": {...}}`, shortest first.
    """
    protocols = set(fsspec.available_protocols())
    by_prefix = {}
    merged = {}
    for name, value in (options or {}).items():
        if isinstance(value, Mapping) and (is_url(name) or name in protocols):
            by_prefix[name if is_url(name) else f"{name}://"] = value
        elif plain:
            merged[name] = value
    url = link if is_url(link) else f"{link}://"
    address = split_query(url).address + "/"
    for prefix in sorted(by_prefix, key=len):
        if address.startswith(prefix if prefix.endswith("/") else f"{prefix}/"):
            merged |= by_prefix[prefix]
    return merged
