"""The kinds of value that options take. Each raises what argparse turns into a usage error."""

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

_WORDS = {"true": True, "false": False, "none": None}
_DECIMAL = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def whole(minimum: int, *words: str, most: float = math.inf) -> Callable[[str], Any]:
    """Accept whole numbers from ``minimum`` to ``most``, also written as 1e4, and some words."""

    def parse(text: str) -> int | str:
        if text in words:
            return text
        with suppress(ValueError):
            if float(text).is_integer() and minimum <= float(text) <= most:
                return int(text) if text.isdecimal() else int(float(text))
        limit = f" and at most {most:,}" * (most < math.inf)
        raise _refusal(f"a whole number of at least {minimum}{limit}", words, text)

    return parse


def amount(*words: str, most: float = math.inf) -> Callable[[str], Any]:
    """Accept finite numbers from 0 to ``most``, and some words."""

    def parse(text: str) -> float | str:
        if text in words:
            return text
        with suppress(ValueError):
            if 0 <= float(text) <= most and float(text) < math.inf:
                return float(text)
        raise _refusal(
            "a number of at least 0" + f" and at most {most:g}" * (most < math.inf), words, text
        )

    return parse


def one_of(words: Collection[str]) -> Callable[[str], str]:
    """Accept some words."""

    def parse(text: str) -> str:
        if text not in words:
            raise _refusal(f"one of {', '.join(words)}", (), text)
        return text

    return parse


def several(parse: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    """Accept values with commas between them."""
    return lambda text: [parse(part.strip()) for part in text.split(",")]


def image_shape(text: str) -> tuple[int, ...]:
    """Accept a height and a width, such as 48x64, with a depth before them for a volume."""
    if re.fullmatch(r"[1-9]\d*(\s*[x×,]\s*[1-9]\d*){1,2}", text.lower()):
        return tuple(map(int, re.findall(r"\d+", text)))
    raise _refusal("a height and a width such as 48x64, or 16x48x64 for a volume", (), text)


def bounds(text: str) -> int | float | tuple[int | float, ...]:
    """Accept a largest shift, or one for each axis, such as 4,6 or 4x6."""
    sizes = [float(amount()(part)) for part in re.split("[x×,]", text)]
    each = tuple(int(size) if size.is_integer() else size for size in sizes)
    return each if len(each) > 1 else each[0]


def region(text: str) -> tuple[int, int]:
    """Accept START:STOP."""
    if (ends := re.fullmatch(r"(\d+):(\d+)", text.strip())) and int(ends[1]) < int(ends[2]):
        return int(ends[1]), int(ends[2])
    raise _refusal("a start and a later stop, in samples from 0, such as 40:90", (), text)


def noise_model(text: str) -> str | tuple[str, ...]:
    """Accept the name of a kind of noise, or several with commas between them."""
    # Only now, so that help waits for no numerical library.
    from mrakit._likelihood.noise import NOISES

    kinds = several(one_of(("white", *NOISES)))(text.replace("-", "_"))
    return tuple(kinds) if len(kinds) > 1 else kinds[0]


def delimiter(text: str) -> str:
    """Accept one character, or the name of one that is awkward to type."""
    character = _DELIMITER_NAMES.get(text.lower(), text)
    if len(character) != 1:
        raise _refusal("one character", ("tab", "space"), text)
    return character


def three_columns(text: str) -> tuple[str, ...]:
    """Accept ID,TIME,VALUE."""
    names = tuple(part.strip() for part in text.split(","))
    if len(names) != 3 or not all(names):
        raise _refusal("three columns, as in trial,t,value", (), text)
    return names


def number(text: str) -> float:
    """Accept any number."""
    with suppress(ValueError):
        return float(text)
    raise _refusal("a number", (), text)


def interval(text: str) -> tuple[float, str | None]:
    """Accept a positive number or fraction, and its unit if it has one: 0.5, 2ms or 1/360s."""
    found = re.fullmatch(rf"({_DECIMAL})(?:/({_DECIMAL}))?\s*([^\W\d]\S*)?", text.strip())
    with suppress(ZeroDivisionError):
        if found and 0 < (size := float(found[1]) / float(found[2] or 1)) < math.inf:
            return size, found[3]
    raise _refusal(
        "a positive number, with or without a unit, such as 0.5, 2ms or 1/360s",
        (),
        text,
    )


def setting(text: str) -> tuple[str, str]:
    """Accept NAME=VALUE."""
    name, equals, value = text.partition("=")
    if not (name and equals and value):
        raise _refusal("NAME=VALUE", (), text)
    return name.replace("-", "_"), value


def literal(text: str) -> Any:
    """Return the number, truth value or None that a word spells, or else the word."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return _WORDS.get(text.lower(), text)


def _refusal(kind: str, words: tuple[str, ...], text: str) -> ArgumentTypeError:
    return ArgumentTypeError(f"must be {' or '.join([kind, *map(repr, words)])}; got {text!r}")
