"""Filling input decks, arguments and environment variables from a run's inputs, with Jinja2."""

import shlex
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

import jinja2
from jinja2 import meta, nodes
from jinja2.visitor import NodeTransformer

from prefect_uq.errors import InputError, choices

# What a template can raise because of its own text or of the values that it is given.
ERRORS = (jinja2.TemplateError, ArithmeticError, TypeError, ValueError)

_ENVIRONMENT = jinja2.Environment(undefined=jinja2.StrictUndefined, keep_trailing_newline=True)
_ENVIRONMENT.filters["quote"] = lambda value: shlex.quote(str(value))
# The variable through which a compiled template reaches the inputs. No input can shadow it.
_INPUTS = "__inputs__"
# Jinja2 turns every line end into \n. While it works, a carriage return is therefore replaced by
# one of these characters, which it also counts as white space but leaves alone.
_RETURN_SUBSTITUTES = "\u2029\u2028\x1d\x1e\x1c"


class _InputFinder(NodeTransformer):
    """Collects the inputs that a template uses, and lets it write body.mass for "body.mass"."""

    def __init__(self, inputs: Collection[str]) -> None:
        self._inputs = inputs
        self.used: set[str] = set()

    def generic_visit(self, node: nodes.Node, *args: Any, **kwargs: Any) -> nodes.Node:
        name = self._name_of(node)
        if name is not None and name in self._inputs:
            self.used.add(name)
            if not isinstance(node, nodes.Name):
                inputs = nodes.Name(_INPUTS, "load", lineno=node.lineno)
                return nodes.Getitem(inputs, nodes.Const(name), "load", lineno=node.lineno)
        elif name == "inputs":
            # The template has the whole dict, and may loop over it.
            self.used.update(self._inputs)
        return super().generic_visit(node)

    def _name_of(self, node: nodes.Node) -> str | None:
        """Return the input that an expression such as a, a.b, a[1] or inputs["a b"] would name."""
        if isinstance(node, nodes.Name):
            return node.name if node.ctx == "load" else None
        if not isinstance(node, nodes.Getattr | nodes.Getitem):
            return None
        outer = self._name_of(node.node)
        key = node.attr if isinstance(node, nodes.Getattr) else getattr(node.arg, "value", None)
        if outer is None or key is None:
            return None
        if outer == "inputs" and outer not in self._inputs:
            return str(key)
        return f"{outer}.{key}" if isinstance(node, nodes.Getattr) else f"{outer}[{key}]"


class Template:
    """A text with placeholders. Everything outside them is kept, including its line ends.

    Only the text is stored, so that a simulator can be sent to other processes.
    """

    def __init__(self, text: str, inputs: Collection[str], place: str) -> None:
        self.text, self._inputs, self._place = text, frozenset(inputs), place
        self.has_placeholders = "{{" in text or "{%" in text
        self._substitute = next((c for c in _RETURN_SUBSTITUTES if c not in text), "\r")

    @property
    def inputs_used(self) -> frozenset[str]:
        return self._compiled()[2] if self.has_placeholders else frozenset()

    @property
    def names_used(self) -> frozenset[str]:
        """Every name that the template takes from outside, such as an input or study_dir."""
        return self._compiled()[1] if self.has_placeholders else frozenset()

    def render(self, context: Mapping[str, Any]) -> str:
        """Fill the placeholders. Python prints a float with every digit needed to read it back."""
        if not self.has_placeholders:
            return self.text
        inputs = {name: context[name] for name in self._inputs}
        filled = self._compiled()[0].render({**context, _INPUTS: inputs})
        return filled.replace(self._substitute, "\r") if "\r" in self.text else filled

    def check(self, context: Mapping[str, Any]) -> None:
        """Refuse a template that cannot be filled, before any run depends on it."""
        try:
            for name in sorted(self.names_used.difference(context)):
                hint = choices(name, context, "names")
                raise InputError(f"{self._place}: there is no input {name!r}. {hint}")
            self.render(context)
        except jinja2.TemplateSyntaxError as error:
            raise InputError(
                f"{self._place}, line {error.lineno}: {error.message}. "
                "Put braces meant for the solver between {% raw %} and {% endraw %}."
            ) from None
        except InputError:
            raise
        except ArithmeticError:
            # That depends on the inputs' values, so it fails single runs and not the study.
            return
        except ERRORS as error:
            raise InputError(
                f"{self._place}: cannot be filled: {error}. Correct the template."
            ) from None

    def _compiled(self) -> tuple[jinja2.Template, frozenset[str], frozenset[str]]:
        return _compile(self.text.replace("\r", self._substitute), self._inputs)


@lru_cache(maxsize=256)
def _compile(
    text: str, inputs: frozenset[str]
) -> tuple[jinja2.Template, frozenset[str], frozenset[str]]:
    """Return the compiled template, the names that it takes from outside, and the inputs used."""
    finder = _InputFinder(inputs)
    tree = finder.visit(_ENVIRONMENT.parse(text))
    tree.set_environment(_ENVIRONMENT)
    outside = meta.find_undeclared_variables(tree)
    # A plain name that the template sets itself, as a loop does, is not the input of that name.
    used = {name for name in finder.used if name in outside or outside & {_INPUTS, "inputs"}}
    names = frozenset(outside - {_INPUTS} | used)
    return _ENVIRONMENT.from_string(tree), names, frozenset(used)
