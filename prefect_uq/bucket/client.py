"""Requests to S3 for the objects of one campaign, repeated for as long as an outage lasts.

No message here repeats the words of the server or of botocore, which can include a key.
"""

import logging
import os
import re
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar
from urllib.parse import urlsplit

import botocore.session
from botocore import exceptions
from botocore.config import Config
from botocore.parsers import ResponseParserError

from prefect_uq.bucket.urls import BucketUrl
from prefect_uq.errors import CampaignError

T = TypeVar("T")
R = TypeVar("R")

# How many requests are made at once.
_THREADS = 16
# The most objects that S3 deletes in one request.
_DELETES_PER_REQUEST = 1000
# The seconds for which anyone but a writer tries to reach the bucket.
_BRIEF_PATIENCE = 5.0
# The seconds before a request is first repeated. Each further pause is twice as long.
_FIRST_PAUSE = 0.1
# The longest pause, and so the longest that the end of an outage goes unnoticed.
_LONGEST_PAUSE = 2.0
_CONFIG = Config(
    connect_timeout=5,
    read_timeout=20,
    retries={"total_max_attempts": 1},
    max_pool_connections=_THREADS + 2,
    # The store has checksums of its own, and some servers refuse those that botocore would add.
    request_checksum_calculation="when_required",
    response_checksum_validation="when_required",
)
# The errors with which a server asks for the request to be repeated, other than a status of 5xx.
_PASSING_CODES = ("RequestTimeout", "SlowDown", "ConditionalRequestConflict", "OperationAborted")
_PASSING_STATUSES = (408, 429)
_CONNECTION_ERRORS = (
    exceptions.ConnectionError,
    exceptions.HTTPClientError,
    exceptions.IncompleteReadError,
    exceptions.CredentialRetrievalError,
)
_SET_KEYS = "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE."
NEEDS_CONDITIONS = (
    "The server lacks conditional writes (If-Match and If-None-Match), without which two writers "
    "could both win. Upgrade it, or keep the campaign in a folder."
)
# What to say of the errors that a user can put right, by S3's code.
_ADVICE = {
    "NoSuchBucket": "There is no such bucket. Create it, or correct the URL or AWS_ENDPOINT_URL.",
    "AccessDenied": "The credentials must allow listing, getting, putting and deleting objects.",
    "InvalidAccessKeyId": f"The server does not know the key. {_SET_KEYS}",
    "SignatureDoesNotMatch": f"The secret does not belong to the key. {_SET_KEYS}",
    "ExpiredToken": "The credentials have expired. Renew them, and repeat the command.",
    "RequestTimeTooSkewed": "This machine's clock is wrong. Set it, and repeat the command.",
    "NotImplemented": NEEDS_CONDITIONS,
}


class BucketError(CampaignError):
    """The bucket has refused a request, or cannot be reached. `code` is S3's word for why."""

    def __init__(self, message: str, code: str = "") -> None:
        super().__init__(message)
        self.code = code


@dataclass(frozen=True)
class Object:
    data: bytes
    etag: str
    # The seconds since it was written, by the server's clock alone.
    age: float


@dataclass(frozen=True)
class Listed:
    etag: str
    size: int


def connect(url: BucketUrl) -> Any:
    """Return an S3 client that is set up by the usual variables and files of AWS."""
    try:
        return botocore.session.get_session().create_client("s3", config=_CONFIG)
    except (exceptions.BotoCoreError, ValueError) as error:
        raise BucketError(_unusable_settings(url, error)) from None


def _unusable_settings(url: BucketUrl, error: Exception) -> str:
    if isinstance(error, exceptions.NoCredentialsError | exceptions.PartialCredentialsError):
        return f"{url}: no complete credentials were found. {_SET_KEYS}"
    for name in ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"):
        if (endpoint := os.environ.get(name)) and "://" not in endpoint:
            return f"{url}: {name} must begin with http:// or https://. Add the one that it lacks."
    return (
        f"{url}: the AWS settings cannot be used ({type(error).__name__}). Check AWS_PROFILE, "
        "AWS_ENDPOINT_URL, AWS_DEFAULT_REGION and the keys, or log in again."
    )


class Bucket:
    """The objects under a campaign's URL, by their names relative to it. Threads may share it."""

    def __init__(self, url: BucketUrl, client: Any) -> None:
        self.url, self.client = url, client
        # Whether to wait for as long as an outage lasts, as a writer does.
        self.is_patient = False
        # Set when the writer is on its way out, so that nothing waits any longer.
        self.leaving = threading.Event()
        self._is_down = False

    @property
    def server(self) -> str:
        """The server's host and port, without any user or password."""
        return urlsplit(self.client.meta.endpoint_url).netloc.rpartition("@")[2]

    def get(self, name: str) -> Object | None:
        def request() -> Object:
            reply = self.client.get_object(**self._place(name))
            age = 0.0
            with suppress(KeyError, TypeError, ValueError):
                now = parsedate_to_datetime(reply["ResponseMetadata"]["HTTPHeaders"]["date"])
                age = (now - reply["LastModified"]).total_seconds()
            return Object(reply["Body"].read(), reply["ETag"], age)

        return self._send(request, none_for=("NoSuchKey",))

    def listing(self, folder: str = "") -> dict[str, Listed]:
        """List all the objects in a folder, or else the objects and folders at the top."""
        prefix, found = self.url.prefix, {}
        options = {"Prefix": f"{prefix}{folder}/"} if folder else {"Delimiter": "/"}
        options = {"Bucket": self.url.bucket, "Prefix": prefix} | options
        while True:
            page = self._send(lambda: self.client.list_objects_v2(**options))
            for item in page.get("Contents", []):
                found[item["Key"].removeprefix(prefix)] = Listed(item["ETag"], item["Size"])
            for item in page.get("CommonPrefixes", []):
                found[item["Prefix"].removeprefix(prefix)] = Listed("", 0)
            if not page.get("IsTruncated"):
                return found
            options["ContinuationToken"] = page["NextContinuationToken"]

    def put(self, name: str, data: bytes, **options: str) -> str | None:
        """Write an object and return its ETag, or None if a condition in `options` is not met."""
        return self._send(
            lambda: self.client.put_object(**self._place(name), Body=data, **options)["ETag"],
            none_for=("PreconditionFailed", "NoSuchKey"),
        )

    def replace(self, name: str, data: bytes, etag: str | None) -> str | None:
        """Write an object only if it still has this ETag, or for None only if it does not exist.

        Return its new ETag, or None if it was something else.
        """
        if new := self.put(name, data, **({"IfMatch": etag} if etag else {"IfNoneMatch": "*"})):
            return new
        # An earlier try may have succeeded, and only its reply been lost.
        found = self.get(name)
        return found.etag if found and found.data == data else None

    def delete(self, name: str, etag: str | None = None) -> bool:
        """Delete an object, unless it no longer has this ETag. Tell whether it is gone."""
        options = self._place(name) | ({"IfMatch": etag} if etag else {})
        try:
            self._send(lambda: self.client.delete_object(**options), none_for=("NoSuchKey",))
        except BucketError as error:
            if etag and error.code == "NotImplemented":
                return self.delete(name)
            if error.code == "PreconditionFailed":
                return False
            raise
        return True

    def delete_all(self, names: list[str]) -> None:
        for start in range(0, len(names), _DELETES_PER_REQUEST):
            part = names[start : start + _DELETES_PER_REQUEST]
            if not self._delete_together(part):
                self.each(self.delete, part)

    def _delete_together(self, names: list[str]) -> bool:
        """Tell whether one request has deleted them all. Some servers do not take such requests."""
        wanted = {"Objects": [{"Key": self.url.prefix + name} for name in names], "Quiet": True}
        with suppress(BucketError):
            reply = self._send(
                lambda: self.client.delete_objects(Bucket=self.url.bucket, Delete=wanted)
            )
            return not reply.get("Errors")
        return False

    def each(self, action: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """Call `action`, which makes requests, for several items at once."""
        if len(items := list(items)) < 2:
            return list(map(action, items))
        pool = ThreadPoolExecutor(_THREADS)
        try:
            return list(pool.map(action, items))
        except BaseException:
            self.leaving.set()
            raise
        finally:
            pool.shutdown(cancel_futures=True)

    def _place(self, name: str) -> dict[str, str]:
        return {"Bucket": self.url.bucket, "Key": self.url.prefix + name}

    def _send(self, request: Callable[[], Any], none_for: tuple[str, ...] = ()) -> Any:
        """Return a request's reply, or None if it fails with one of the codes in `none_for`."""
        started, pause, cause = time.monotonic(), _FIRST_PAUSE, "no reply"
        while not (self._is_down and self.leaving.is_set()):
            try:
                reply = request()
            except exceptions.ClientError as error:
                cause, is_passing = _cause_of(error)
                if cause in none_for:
                    return self._answered(None)
                if not is_passing:
                    raise self._answered(self._refusal(cause)) from None
            except exceptions.SSLError:
                cause = "TLS failed; a private certificate goes in AWS_CA_BUNDLE"
            except _CONNECTION_ERRORS as error:
                # An error of botocore's own making, such as a key with a line break, never passes.
                if type(error) is exceptions.HTTPClientError:
                    raise BucketError(_unusable_settings(self.url, error)) from None
                cause = type(error).__name__
            except (exceptions.BotoCoreError, ValueError) as error:
                raise BucketError(_unusable_settings(self.url, error)) from None
            except (ResponseParserError, KeyError):
                raise self._refusal("its reply is not one of S3's") from None
            else:
                return self._answered(reply)
            if time.monotonic() - started > _BRIEF_PATIENCE:
                if not self.is_patient:
                    break
                self._note_outage(cause)
            if self.leaving.wait(pause):
                self._is_down = True
            pause = min(2 * pause, _LONGEST_PAUSE)
        raise BucketError(
            f"{self.url}: cannot be reached at {self.server} ({cause}). Check the network and "
            "AWS_ENDPOINT_URL, and repeat the command."
        )

    def _refusal(self, code: str) -> BucketError:
        advice = _ADVICE.get(code, "Check the URL, the credentials and AWS_ENDPOINT_URL.")
        return BucketError(f"{self.url}: refused by {self.server} ({code}). {advice}", code)

    def _note_outage(self, cause: str) -> None:
        was_down, self._is_down = self._is_down, True
        if not was_down:
            logging.getLogger("prefect_uq").warning(
                f"Warning: {self.url}: cannot be reached ({cause}). The campaign waits, and goes "
                "on when it answers."
            )

    def _answered(self, reply: T) -> T:
        was_down, self._is_down = self._is_down, False
        if was_down and self.is_patient:
            logging.getLogger("prefect_uq").warning(f"{self.url}: answers again.")
        return reply


def _cause_of(error: exceptions.ClientError) -> tuple[str, bool]:
    """Return S3's code for an error, and whether repeating the request may help."""
    status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    code = str(error.response.get("Error", {}).get("Code"))
    code = {412: "PreconditionFailed", 501: "NotImplemented"}.get(status, code)
    is_passing = code in _PASSING_CODES or status in _PASSING_STATUSES
    is_passing |= status >= 500 and code != "NotImplemented"
    return code if re.fullmatch(r"[A-Za-z]{1,40}", code) else f"status {status}", is_passing
