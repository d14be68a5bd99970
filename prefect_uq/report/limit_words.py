"""A former name, kept until its last user has moved."""

from prefect_uq.display.numbers import odds

__all__ = ["odds"]
