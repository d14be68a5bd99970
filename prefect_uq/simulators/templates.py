"""Filling input decks and arguments from a run's inputs."""

import shlex
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

import jinja2
from jinja2 import meta

from prefect_uq.errors import InputError, choices

_ENVIRONMENT = jinja2.Environment(undefined=jinja2.StrictUndefined, keep_trailing_newline=True)
_ENVIRONMENT.filters["quote"] = lambda value: shlex.quote(str(value))


@lru_cache(maxsize=256)
def _compiled(text: str) -> jinja2.Template:
    return _ENVIRONMENT.from_string(text)


def is_template(text: str) -> bool:
    return "{{" in text or "{%" in text


def render(text: str, context: Mapping[str, Any]) -> str:
    """Fill a template. Python prints a float with every digit needed to read it back."""
    return _compiled(text).render(context) if is_template(text) else text


def names_in(text: str) -> set[str]:
    return meta.find_undeclared_variables(_ENVIRONMENT.parse(text)) if is_template(text) else set()


def check(text: str, context: Mapping[str, Any], place: str) -> None:
    """Refuse a template that cannot be filled, before any run depends on it."""
    try:
        _refuse_unknown(names_in(text), context, place)
        render(text, context)
    except jinja2.TemplateSyntaxError as error:
        raise InputError(
            f"{place}, line {error.lineno}: {error.message}. "
            "Put braces meant for the solver between {% raw %} and {% endraw %}."
        ) from None
    except (jinja2.TemplateError, TypeError, ValueError) as error:
        raise InputError(f"{place}: cannot be filled: {error}. Correct the template.") from None
    except ArithmeticError:
        # That depends on the inputs' values, so it fails single runs, not the study.
        return


def _refuse_unknown(used: set[str], known: Collection[str], place: str) -> None:
    for name in sorted(used.difference(known)):
        raise InputError(f"{place}: there is no input {name!r}. {choices(name, known, 'names')}")
