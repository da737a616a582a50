"""The words in dates and amounts of money, from Babel's copy of the Unicode locale data."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

# In the order in which they are tried. Each takes about 15 ms to load.
LANGUAGES = (
    "en", "de", "fr", "es", "it", "pt", "nl", "pl", "sv", "da", "nb", "fi", "cs", "sk", "hu", "ro",
    "el", "ru", "uk", "tr", "bg", "hr", "sl", "sr_Latn", "sr", "lt", "lv", "et", "ca", "is",
    "de_AT", "id",
)  # fmt: skip
# Further places, which are consulted only for the symbols of their currencies.
_FURTHER = ("en_ZA", "ms", "es_PE", "en_KE", "sq", "mk", "bs")
_ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}

# Marks of business reports, which the locale data lack: "CW 13", "FY24", "w/c 1 Jan", "2024 H1".
_MARKS = {"q": "q", "qtr": "q", "h": "h", "w": "w", "wk": "w", "cw": "w", "kw": "w"}
_MARKS |= dict.fromkeys(("m", "p", "period", "fy", "cy", "c", "e", "day", *"年月日"), "")
_MARKS |= dict.fromkeys(("commencing", "beginning", "starting", "ending", "ended"), "")


class Word(NamedTuple):
    """What a word of a date means.

    Attributes:
        kind: "M" for a month's name, "n" for a Roman numeral, "w", "q" or "h" for the mark of a
            week, quarter or half-year, "" for a word that adds nothing, and "?" for an unknown one.
        number: The month, or the numeral's value.
        is_weekday: The word can also be a day of the week, as "mar" can in Spanish.
        is_guess: The word only resembles a month's name, as "Mrz" does "März".
    """

    kind: str
    number: int = 0
    is_weekday: bool = False
    is_guess: bool = False


class _Vocabulary(NamedTuple):
    months: dict[str, int]
    weekdays: set[str]
    marks: dict[str, str]
    units: dict[str, str]


def plain(text: str) -> str:
    """Text in lower case and without accents."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", plain(text))


def _names(table: Any, widths: Iterable[str] = ("wide", "abbreviated")) -> list[tuple[int, str]]:
    contexts = ("format", "stand-alone")
    return [pair for width in widths for use in contexts for pair in table[use][width].items()]


@functools.cache
def _vocabulary(language: str) -> _Vocabulary:
    from babel import Locale, dates, units

    locale = Locale.parse(language)
    months = {
        max(_words(name), key=len): month for month, name in _names(locale.months) if _words(name)
    }
    days = _names(locale.days, ("wide", "abbreviated", "short"))
    weekdays = {word for _, name in days for word in _words(name)}

    patterns = [*locale.date_formats.values(), locale.datetime_skeletons.get("yw", "")]
    literals = [
        text
        for pattern in patterns
        for kind, text in dates.tokenize_pattern(str(pattern))
        if kind == "chars"
    ]
    # In Catalan a month's name comes with its preposition, as in "de març".
    literals += [w for _, name in _names(locale.months) for w in _words(name) if w not in months]
    quarters = [[w for w in _words(name) if w not in _ROMAN] for _, name in _names(locale.quarters)]
    marks = dict.fromkeys(itertools.chain(_words(" ".join(map(str, literals))), *quarters), "")

    def unit(name: str, length: Any) -> list[str]:
        return _words(units.format_unit(1, f"duration-{name}", length, locale=locale))

    marks |= dict.fromkeys(unit("month", "long") + unit("year", "long"), "")
    for word in unit("week", "long") + unit("week", "short"):
        marks |= {word: "w", word[0]: "w"}
    marks |= {max(words, key=len): "q" for words in quarters if words}
    names = {w: name[0] for name in ("year", "month", "week", "day") for w in unit(name, "long")}
    names |= {word: "q" for word, mark in marks.items() if mark == "q" and len(word) > 3}
    return _Vocabulary(months, weekdays, _MARKS | marks, names)


def _meaning(word: str, vocabulary: _Vocabulary) -> Word:
    is_long = len(word) >= 3
    is_weekday = word in vocabulary.weekdays or (
        is_long and any(day.startswith(word) for day in vocabulary.weekdays)
    )
    if word in vocabulary.months:
        return Word("M", vocabulary.months[word], is_weekday)
    if word in _ROMAN:
        return Word("n", _ROMAN[word])
    if word in vocabulary.marks:
        return Word(vocabulary.marks[word])
    begun = {month for name, month in vocabulary.months.items() if name.startswith(word)}
    if is_long and len(begun) == 1:
        return Word("M", begun.pop(), is_weekday)
    if is_weekday:
        return Word("")
    shortened = re.compile(".*".join(word))
    alike = {month for name, month in vocabulary.months.items() if shortened.match(name)}
    return Word("M", alike.pop(), is_guess=True) if is_long and len(alike) == 1 else Word("?")


def translate(words: Collection[str]) -> dict[str, Word]:
    """The meaning of each `plain` word of a column, in the one language that explains the most."""
    best, most = {}, -1.0
    for language in LANGUAGES if words else ():
        meanings = {word: _meaning(word, _vocabulary(language)) for word in words}
        known = [word for word in meanings.values() if word.kind != "?"]
        if len(known) == len(words) and not any(word.is_guess for word in known):
            return meanings
        score = sum(0.5 if word.is_guess else 2 if word.kind == "M" else 1 for word in known)
        if score > most:
            best, most = meanings, score
    return best


def time_unit(header: str, languages: Iterable[str] = LANGUAGES) -> str:
    """The unit that a column's name mentions: "y", "q", "m", "w", "d", or "" for none."""
    words = _words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header))
    for language in languages:
        vocabulary = _vocabulary(language)
        for word in words:
            if unit := vocabulary.units.get(word) or (_MARKS.get(word) if len(word) > 1 else ""):
                return unit
    return ""


@functools.cache
def is_currency(text: str) -> bool:
    """Whether text is a currency's ISO code, or its symbol in some language, such as "Ft"."""
    from babel import Locale, numbers

    if text in numbers.list_currencies():
        return True
    if text.casefold() in ("k", "m", "b", "bn", "mn", "t", "e"):  # multiples, as in "1.2M"
        return False
    symbols = (Locale.parse(name).currency_symbols.values() for name in (*LANGUAGES, *_FURTHER))
    wanted = text.rstrip(".").casefold()
    return wanted in ("fr", "sfr", "rs", "руб", *"元円원") or any(
        wanted == symbol.rstrip(".").casefold() for known in symbols for symbol in known
    )
