"""A Griffe extension: show the estimators' options as `help` does, and hide private fields."""

from __future__ import annotations

import inspect

import griffe


class Signatures(griffe.Extension):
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
