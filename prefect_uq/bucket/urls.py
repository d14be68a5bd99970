"""Telling a URL from a path, and refusing a URL that cannot be served."""

import re
from dataclasses import dataclass
from importlib.util import find_spec

from prefect_uq.errors import InputError

# The start of any URL. Colons are allowed for the chains of fsspec, such as "cache::s3://".
_SCHEME = re.compile(r"\s*(?P<scheme>[A-Za-z][\w+.:-]*)://")
# `Path` leaves only one of the two slashes. A folder's name may end in a colon too, so only these
# schemes are recognised in that form.
_SCHEME_IN_PATH = re.compile(
    r"\s*(?P<scheme>s3[an]?|gs|gcs|az|abfss?|wasbs?|r2|oss|https?|s?ftp|hdfs|file):/", re.IGNORECASE
)
# What S3 has ever allowed as a bucket's name.
_BUCKET_NAME = re.compile(r"[A-Za-z0-9][\w.-]{1,254}", re.ASCII)
# An object's whole name may have 1,024 bytes. This leaves half for the names inside the campaign.
_MAX_PREFIX_BYTES = 512
_EXAMPLE = "s3://bucket/beam.uq"
# The file beside a working copy that has the campaign's URL.
URL_FILE = "working-copy-of"


@dataclass(frozen=True)
class BucketUrl:
    bucket: str
    # The parts of the campaign's path in the bucket. There are none if it is the whole bucket.
    parts: tuple[str, ...]

    @property
    def prefix(self) -> str:
        return "".join(f"{part}/" for part in self.parts)

    def __str__(self) -> str:
        return "/".join([f"s3://{self.bucket}", *self.parts])


def _scheme(directory: object) -> re.Match[str] | None:
    return _SCHEME.match(str(directory)) or _SCHEME_IN_PATH.match(str(directory))


def is_url(directory: object) -> bool:
    return bool(_scheme(directory))


def may_hold_credentials(directory: object) -> bool:
    """Tell whether this is a URL with a user, a password or a query. Such a URL is never shown."""
    return is_url(directory) and bool(re.search("[@?]", str(directory)))


def shown(url: object) -> str:
    """Return a URL for a message, with the slash that `Path` drops, unless it may be a secret."""
    return "The URL" if may_hold_credentials(url) else re.sub(":/(?!/)", "://", str(url), count=1)


def parse_url(directory: object) -> BucketUrl:
    """Return the bucket and path that a URL names, or raise `InputError`."""
    start, text = _scheme(directory), shown(directory).strip()
    assert start
    if may_hold_credentials(directory):
        raise InputError(
            'The campaign\'s URL has "@" or "?" in it, so it may hold a credential and is not '
            f"shown. Give a plain URL, such as {_EXAMPLE}. Keys go in AWS_ACCESS_KEY_ID and "
            "AWS_SECRET_ACCESS_KEY, and another server's address in AWS_ENDPOINT_URL."
        )
    if start["scheme"].lower() != "s3":
        raise InputError(
            f"{text}: a campaign cannot be kept at this kind of URL. Give a folder's path, or an "
            f"S3 URL such as {_EXAMPLE}. For another server with S3's interface, set "
            "AWS_ENDPOINT_URL."
        )
    bucket, *rest = str(directory)[start.end() :].strip().split("/")
    url = BucketUrl(bucket, tuple(filter(None, rest)))
    if not _BUCKET_NAME.fullmatch(bucket):
        # Text with a colon in this place may be a key and its secret, so it is not repeated.
        raise InputError(
            f"The campaign's URL does not begin with a bucket's name, as {_EXAMPLE} does. A "
            "server's address goes in AWS_ENDPOINT_URL."
        )
    is_plain = url.prefix.isprintable() and {".", ".."}.isdisjoint(url.parts)
    if not is_plain or len(url.prefix.encode()) > _MAX_PREFIX_BYTES:
        raise InputError(
            f'{text[:200]!r}: the path in the bucket must be printable, have no "." or ".." as a '
            f"part, and take at most {_MAX_PREFIX_BYTES} bytes."
        )
    if find_spec("botocore") is None:
        raise InputError(f'{url}: needs the s3 extra. In a clone: pip install ".[s3]"')
    return url
