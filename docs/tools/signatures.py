"""A Griffe extension: show the estimators' options as `help` does, and parameters as written."""

from __future__ import annotations

import inspect
import itertools
import re

import griffe


def as_written(docstring: griffe.Docstring) -> None:
    """Undo Griffe's guesses, which give every name on a line the first one's type and default."""
    for section in docstring.parsed:
        if section.kind is griffe.DocstringSectionKind.parameters:
            groups = itertools.groupby(section.value, lambda item: item.description)
            section.value = []
            for description, items in groups:
                names = ", ".join(item.name for item in items)
                line = re.search(rf"(?m)^{re.escape(names)} : (.*)$", docstring.value)
                kind = line[1] if line else None
                item = griffe.DocstringParameter(names, description=description, annotation=kind)
                section.value.append(item)


class Signatures(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring and (obj.is_function or obj.is_class):
            as_written(obj.docstring)

    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        if not any("takes" in str(decorator.value) for decorator in func.decorators):
            return
        live = inspect.signature(griffe.dynamic_import(func.path)).parameters.values()
        func.parameters = griffe.Parameters(
            *(
                griffe.Parameter(
                    p.name,
                    kind=griffe.ParameterKind[p.kind.name.lower()],
                    default=None if p.default is p.empty else repr(p.default),
                )
                for p in live
            )
        )
