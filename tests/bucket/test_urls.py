"""A URL is served or refused. It never becomes a folder, and no credential is ever shown."""

from pathlib import Path

import pytest
from helpers import TWO_INPUTS, manual, write
from s3_server import KEY, SECRET, aws_variables
from servers import free_port

from prefect_uq import Campaign, InputError
from prefect_uq.bucket import client, urls

STUDY = f'{TWO_INPUTS}[simulator]\noutputs = ["y"]'


@pytest.fixture
def refusal(s3, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def refused(directory):
        with pytest.raises(InputError) as caught:
            Campaign(manual(), directory).ask()
        assert {path.name for path in tmp_path.iterdir()} <= {"cache"}
        assert KEY not in str(caught.value) and SECRET not in str(caught.value)
        return str(caught.value)

    return refused


@pytest.mark.parametrize(
    ("directory", "cause"),
    [
        ("gs://bucket/study.uq", "this kind of URL"),
        (Path("gs://bucket/study.uq"), "this kind of URL"),
        ("simplecache::s3://bucket/study.uq", "this kind of URL"),
        ("file:///data/study.uq", "Give a folder's path"),
        ("s3://", "bucket's name"),
        ("s3:///study.uq", "bucket's name"),
        (f"s3://{KEY}:{SECRET}", "bucket's name"),
        ("s3://bucket/../study.uq", '".."'),
        (f"s3://{KEY}:{SECRET}@bucket/study.uq", "may hold a credential"),
        (f"https://127.0.0.1/bucket?X-Amz-Credential={KEY}", "may hold a credential"),
        ("s3://absent/study.uq", "no such bucket"),
        (Path("s3://absent/study.uq"), "no such bucket"),
    ],
    ids=range(12),
)
def test_a_url_that_cannot_be_served_is_refused(directory, cause, refusal):
    assert cause in refusal(directory)


def test_the_missing_extra_is_named(refusal, url, monkeypatch):
    monkeypatch.setattr(urls, "find_spec", lambda name: None)
    assert 'pip install ".[s3]"' in refusal(url)


def test_a_server_that_is_down_is_named_without_its_password(refusal, monkeypatch):
    monkeypatch.setattr(client, "_BRIEF_PATIENCE", 0.05)
    for name, value in aws_variables(f"http://me:{SECRET}@127.0.0.1:{free_port()}").items():
        monkeypatch.setenv(name, value)
    assert "s3://bucket/a.uq: cannot be reached at 127.0.0.1:" in refusal("s3://bucket/a.uq")


def test_missing_or_unusable_credentials(refusal, url, s3, monkeypatch):
    s3.fault = lambda *_: (403, "InvalidAccessKeyId")
    assert "does not know the key" in refusal(url)
    s3.fault = lambda request, _: request["REQUEST_METHOD"] == "PUT" and (403, "AccessDenied")
    assert "must allow" in refusal(url)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", f"{KEY}\nx")
    assert "settings cannot be used" in refusal(url)
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    assert "no complete credentials" in refusal(url)


@pytest.mark.parametrize("status", [200, 404])
def test_a_server_that_is_not_s3_is_refused(status, refusal, url, s3):
    s3.fault = lambda *_: (status, "<html>")
    assert "Check the URL, the credentials and AWS_ENDPOINT_URL" in refusal(url)


@pytest.mark.parametrize("header", ["HTTP_IF_MATCH", "HTTP_IF_NONE_MATCH"])
def test_a_server_that_ignores_conditions_is_refused(header, refusal, url, s3):
    s3.fault = lambda request, _: request.pop(header, None) and None
    assert "lacks conditional writes" in refusal(url)


def test_a_url_with_other_objects_is_left_alone(refusal, url, s3):
    s3.put(url, "photos/cat.jpg", b"cat")
    assert "is not a campaign, and holds 'photos/'" in refusal(url)
    assert s3.names(url) == ["photos/cat.jpg"]


@pytest.mark.parametrize("command", ["run", "status", "report", "ask", "retry", "revise", "check"])
def test_commands_refuse_it_too(command, cli, tmp_path, s3, monkeypatch):
    # With a server named, `run` starts none of its own. It is refused before it asks that one.
    monkeypatch.setenv("PREFECT_API_URL", f"http://127.0.0.1:{free_port()}/api")
    write(tmp_path, s_toml=STUDY)
    status, _, error = cli(command, "s.toml", "--dir", "s3://absent/study.uq")
    assert (status, error.partition(": ")[0]) == (2, "s3://absent/study.uq")
    assert [path.name for path in tmp_path.iterdir()] == ["s.toml"]


@pytest.mark.slow
def test_a_folder_that_a_release_made_of_a_url_is_not_passed_over(cli, tmp_path, url):
    write(tmp_path, s_toml=STUDY)
    assert cli("ask", "s.toml", "--dir", f"./{url}")[0] == 0
    status, _, error = cli("ask", "s.toml", "--dir", url)
    assert status == 2 and f"the local folder {tmp_path / url} does" in error


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_an_endpoint_without_a_scheme_is_explained(host, refusal, monkeypatch):
    monkeypatch.delenv("AWS_ENDPOINT_URL_S3")
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"{host}:{free_port()}")
    assert "AWS_ENDPOINT_URL must begin with http://" in refusal("s3://bucket/a.uq")
