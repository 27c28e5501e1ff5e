"""The public Python names and the command line, as lines that a later version must still give."""

import argparse
import inspect

import kktgen
from kktgen.cli.main import COMMANDS, _parser


def _arguments(name, function):
    """Each keyword, with its place if it may be given by position."""
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        positional = f" at {place}" * (each.kind <= each.POSITIONAL_OR_KEYWORD)
        yield f"{name}({each.name}{positional}){' required' * (each.default is each.empty)}"


def _python():
    for name in kktgen.__all__:
        thing = getattr(kktgen, name)
        yield name
        if inspect.isfunction(thing):
            yield from _arguments(name, thing)
        elif inspect.isclass(thing):
            builtin = {key for base in thing.__mro__ if "kktgen" not in base.__module__ for key in vars(base)}
            for key in {*dir(thing), *getattr(thing, "__dataclass_fields__", ())} - builtin:
                if not key.startswith("_"):
                    yield f"{name}.{key}"
                    if inspect.isfunction(method := getattr(thing, key, None)):
                        yield from _arguments(f"{name}.{key}", method)


def _commands():
    for name in COMMANDS:
        (commands,) = (
            each for each in _parser(name)._actions if isinstance(each, argparse._SubParsersAction)
        )
        for option in commands.choices[name]._actions:
            for word in option.option_strings or [option.dest.upper()]:
                yield f"kktgen {name} {word}{' required' * option.required}"


def interface():
    return {*_python(), *_commands()}
