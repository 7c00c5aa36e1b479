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


def decorated(obj: griffe.Object, *names: str) -> bool:
    """Say whether one of these decorators completes the object when it is imported."""
    return any(decorator.callable_path.split(".")[-1] in names for decorator in obj.decorators)


class Signatures(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring and (obj.is_function or obj.is_class):
            if decorated(obj, "takes", "explains"):
                obj.docstring.value = griffe.dynamic_import(obj.path).__doc__
            as_written(obj.docstring)

    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        if not decorated(func, "takes"):
            return
        function = griffe.dynamic_import(func.path)
        live = inspect.signature(getattr(function, "__func__", function)).parameters.values()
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
