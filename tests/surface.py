"""The public surface. `python -m tests.surface` records it, once the tests pass."""

import argparse
import inspect
import json
from pathlib import Path

import bayesdebias as bd
from bayesdebias import cli

RECORD = Path(__file__).with_name("released_api.json")


def callables():
    """Every public name, with the public members of classes and modules."""
    for name in bd.__all__:
        value = getattr(bd, name)
        yield name, value
        if inspect.ismodule(value):
            yield from ((f"{name}.{member}", getattr(value, member)) for member in value.__all__)
        elif inspect.isclass(value) and not issubclass(value, BaseException):
            inherited = dir(bd.Result) if issubclass(value, bd.Result) else ()
            members = [m for m in dir(value) if value is bd.Result or m not in inherited]
            yield from ((f"{name}.{m}", getattr(value, m)) for m in members if m[0] != "_")


def parameters(value):
    hidden = inspect.isclass(value) and issubclass(value, BaseException | bd.Result)
    if hidden or not callable(value):
        return []
    words = []
    for p in inspect.signature(value).parameters.values():
        prefix = {p.KEYWORD_ONLY: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        words.append(prefix + p.name + ("" if p.default is p.empty else f"={p.default!r}"))
    return words


def surface():
    """Parameters by name, with * before a keyword-only one; and flags by command."""
    found = {name: parameters(value) for name, value in callables()}
    action = next(a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, command in action.choices.items():
        found[f"$ {name}"] = [
            word
            for a in command._actions
            for word in [f"*{f}=" for f in a.option_strings] or [a.dest]
        ]
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(words)}" for name, words in surface().items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
