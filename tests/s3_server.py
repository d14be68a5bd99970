"""A real S3 server on loopback, moto's, that counts its requests and can be made to misbehave."""

import io
import logging
import os
import threading
from contextlib import contextmanager
from uuid import uuid4

KEY = "AKIAKEYOFTHETESTS000"
SECRET = "the-secret-of-the-tests"


def aws_variables(endpoint):
    """Return the settings with which a client asks this endpoint, and nothing else."""
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ENDPOINT_URL_S3": endpoint,
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }


class S3Server:
    """`fault` is called with each request's WSGI environment, and a function that serves it.

    It returns None to have the request served, or else the status and code of an error.
    """

    def __init__(self):
        import botocore.session
        from moto.moto_server.werkzeug_app import create_backend_app
        from werkzeug.serving import make_server

        self.fault = None
        # The method and path of each request.
        self.requests = []
        self._app = create_backend_app("s3")
        # S3 checks a write's condition and makes the write in one step, and moto does not.
        self._one_at_a_time = threading.Lock()
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self.http = make_server("127.0.0.1", 0, self._answer, threaded=True)
        endpoint = f"http://127.0.0.1:{self.http.port}"
        self.variables = aws_variables(endpoint)
        self.client = botocore.session.get_session().create_client(
            "s3",
            "us-east-1",
            endpoint_url=endpoint,
            aws_access_key_id=KEY,
            aws_secret_access_key=SECRET,
        )

    def _answer(self, request, start_response):
        body = request["wsgi.input"].read(size := int(request.get("CONTENT_LENGTH") or 0))
        if len(body) < size:
            # The client was killed while it sent this.
            return _error(start_response, 400, "IncompleteBody")
        request["wsgi.input"] = io.BytesIO(body)
        self.requests.append((request["REQUEST_METHOD"], request["PATH_INFO"]))

        def serve(start=lambda *_: None):
            with self._one_at_a_time:
                return list(self._app(request, start))

        error = (fault := self.fault) and fault(request, serve)
        return _error(start_response, *error) if error else serve(start_response)

    def new_url(self):
        """Return a campaign's URL in a new bucket."""
        self.client.create_bucket(Bucket=(name := f"b{uuid4().hex}"))
        return f"s3://{name}/studies/beam.uq"

    def place(self, url, name):
        bucket, _, prefix = url.removeprefix("s3://").partition("/")
        return {"Bucket": bucket, "Key": f"{prefix}/{name}"}

    def put(self, url, name, data):
        self.client.put_object(**self.place(url, name), Body=data)

    def get(self, url, name):
        return self.client.get_object(**self.place(url, name))["Body"].read()

    def delete(self, url, name):
        self.client.delete_object(**self.place(url, name))

    def names(self, url):
        bucket, prefix = self.place(url, "").values()
        pages = self.client.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=prefix)
        return [o["Key"].removeprefix(prefix) for page in pages for o in page.get("Contents", [])]

    def download(self, url, folder):
        for name in self.names(url):
            (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(self.get(url, name))


def _error(start_response, status, code):
    # Some servers repeat the key in their errors.
    body = f"<Error><Code>{code}</Code><Message>For {KEY}</Message></Error>".encode()
    start_response(f"{status} Error", [("Content-Length", str(len(body)))])
    return [body]


@contextmanager
def s3_server():
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    server = S3Server()
    threading.Thread(target=server.http.serve_forever, daemon=True).start()
    try:
        yield server
    finally:
        server.http.shutdown()


def stored_at(url, server):
    """Open the campaign's store with plain xarray."""
    import xarray as xr

    # s3fs keeps its listings between calls, unless it is told not to.
    options = {"use_listings_cache": False, "endpoint_url": server.variables["AWS_ENDPOINT_URL"]}
    return xr.open_datatree(f"{url}/samples.zarr", engine="zarr", storage_options=options).load()
