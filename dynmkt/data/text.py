"""Names and labels as people type them."""

import re
import unicodedata
from collections.abc import Container

_TOTALS = (
    "totals?|sum|average|summe|gesamt|insgesamt|gesamtsumme|gesamtergebnis|totaal|eindtotaal|"
    "totale|totalt|totales|totais|totaux|somme|suma|razem|łącznie|i alt|yhteensä|celkem|összesen|"
    "toplam|итого|всего|合计|合計|总计|ergebnis|mittelwert|durchschnitt|moyenne|promedio|gemiddelde|"
    "summa|totalsumma|endsumme|hovedtotal|ogółem|всього|총계|総計"
)
_WORD = re.compile(_TOTALS)  # a quick test that most names fail
_PLAINLY_TOTAL = re.compile(rf"(grand |sub-?)?({_TOTALS})( général| general| geral| ?:.*)?")
_TOTAL = re.compile(rf"(grand |sub-?)?({_TOTALS})( ?:.*|\b.{{0,20}})|.{{1,40}} ({_TOTALS})")


def fold(name: str) -> str:
    """A name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def is_total(label: object, plainly: bool = False) -> bool:
    """Whether a cell could be the label of a total.

    "Grand total" and "Total: All campaigns" are so `plainly`. "Search total" may be one, but so may
    the name of a brand.
    """
    text = fold(str(label))
    return bool(_WORD.search(text) and (_PLAINLY_TOTAL if plainly else _TOTAL).fullmatch(text))


def split_names(listed: str, known: Container[str]) -> tuple[str, ...]:
    """Split a list at its commas, except for those inside the name of a known column."""
    pieces, names = listed.split(","), []
    while pieces:
        sizes = range(len(pieces), 1, -1)
        size = next((n for n in sizes if ",".join(pieces[:n]).strip() in known), 1)
        names.append(",".join(pieces[:size]).strip())
        pieces = pieces[size:]
    return tuple(filter(None, names))
