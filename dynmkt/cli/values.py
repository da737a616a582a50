"""The values of flags: numbers, and lists such as A=1,B=2."""

import argparse
import re

_PLAIN = "Leave out any currency sign, % and thousands separator."


def plain(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not a number. {_PLAIN}") from None


def numbers(text: str) -> list[float]:
    """Parse 7,365.25. A whole number stays one."""
    return [int(n) if n.is_integer() else n for n in map(plain, text.split(","))]


def fraction(text: str) -> float:
    """Parse 0.05 or 5%."""
    return plain(text.strip().removesuffix("%")) / (100 if text.strip().endswith("%") else 1)


def _items(text: str) -> list[str]:
    """Split at commas, but not at one within a name such as synergy[tv,radio]."""
    return re.split(r",(?![^\[]*\])", text)


def assignments(text: str) -> dict[str, float]:
    """Parse A=1,B=2."""
    try:
        pairs = (item.rpartition("=") for item in _items(text))
        return {name.strip(): float(value) for name, _, value in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"'{text}' is not of the form NAME=1,OTHER=2. {_PLAIN}"
        ) from None


def texts(text: str) -> dict[str, str]:
    """Parse A=x,B=y. A bare value is for all."""
    pairs = (item.rpartition("=") for item in text.split(","))
    return {name.strip() or "*": value.strip() for name, _, value in pairs}


def couples(text: str) -> list[list[str]]:
    """Parse A:B,C:D."""
    pairs = [[name.strip() for name in item.split(":")] for item in text.split(",")]
    if any(len(pair) != 2 for pair in pairs):
        raise argparse.ArgumentTypeError(f"'{text}' is not of the form A:B,C:D")
    return pairs


def ranges(text: str) -> dict[str, tuple[float | None, float | None]]:
    """Parse A=0:500,B=10: in which an end may be left open."""
    try:
        bounds = {}
        for name, _, ends in (item.rpartition("=") for item in _items(text)):
            lower, upper = (float(end) if end.strip() else None for end in ends.split(":"))
            bounds[name.strip()] = lower, upper
        return bounds
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"'{text}' is not of the form NAME=0:500. {_PLAIN}"
        ) from None
