from itertools import count

import pytest


@pytest.fixture
def url(s3):
    return s3.new_url()


@pytest.fixture
def elsewhere(monkeypatch, tmp_path):
    """Give a function after which campaigns are opened as on a machine that has never seen them."""
    numbers = count()
    return lambda: monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / f"cache-{next(numbers)}"))
