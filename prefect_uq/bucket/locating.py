"""Finding the folder to use for a campaign's directory, which may be a path or a URL."""

import os
from pathlib import Path

from prefect_uq.bucket.urls import URL_FILE, is_url, parse_url
from prefect_uq.errors import InputError
from prefect_uq.store.checksums import ZARR
from prefect_uq.store.commit import read_file
from prefect_uq.store.remote import remotes


def folder_at(directory: str | os.PathLike[str]) -> Path:
    """Return a path as it is, and for a URL the campaign's working copy, brought up to date."""
    if not is_url(directory):
        return _own_folder(Path(directory))
    url = parse_url(directory)
    # This imports botocore, which is an extra.
    from prefect_uq.bucket.working_copy import open_working_copy

    folder = open_working_copy(url)
    # An earlier release took a URL for a path. Its runs must not be paid for again.
    if (local := Path(str(url)).absolute() / ZARR).is_dir() and not (folder / ZARR).exists():
        raise InputError(
            f"{url}: holds no campaign, but the local folder {local.parent} does. Copy that "
            "folder's contents to the bucket, or give its path with --dir, or delete it."
        )
    return folder


def _own_folder(folder: Path) -> Path:
    """Refuse a working copy by its path, since what is written only there would be overwritten."""
    mark = folder.absolute().parent / URL_FILE
    if folder not in remotes and os.path.isfile(mark) and (url := read_file(mark)):
        raise InputError(
            f"{folder}: is only a working copy. Give the campaign's URL instead: "
            f"{url.decode(errors='replace')}"
        )
    return folder
