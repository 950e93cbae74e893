"""The names that people give their columns, matched whatever their case, spacing and accents."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


MARKS = _names("ring band tag pit pittag flag bague anilla anillo transponder chip microchip eartag")
MARKS |= _names("metalring metalband colourring colorring colourband colorband legflag wingtag neckband toeclip")
ANIMALS = _names(
    "animal individual individu individuo indiv ind bird fish bug turtle bat frog lizard newt mouse vole whale"
)
ID_WORDS = _names("id no nr num number code identifier numero nummer")
_OTHER_IDS = _names("id markid markno marknumber nbague nodebague numerodebague individuallocalidentifier")
DATES = _names("date datum fecha data datetime timestamp")
DAYS = _names("day dd jour tag dia giorno dag")
MONTHS = _names("month mm mon mo mois monat mes mese maand")
YEARS = _names("year yr yyyy annee an jahr ano anno jaar")
OCCASIONS = _names("occasion occ session visit survey period")
_OTHER_OCCASIONS = _names("event sample sampling round trip pass bout replicate rep check census")
_SITES = _names("site station location locality place colony plot grid area group stratum pond island lieu sitio")
DAYS_OF_YEAR = _names("doy yday julian julianday juliandate jday dayofyear ordinalday")
TIMES = DAYS_OF_YEAR | _names("time t day week wk night")
HISTORIES = _names("ch eh history histories capturehistory encounterhistory caphist enchist")
FREQUENCIES = _names("freq frequency frequencies")
LOSSES = _names("lost loss lostoncapture lossoncapture")
_OTHER_EVENTS = _names("birth born hatch hatched hatching death entered entry created modified updated edited measured")
STRUCTURAL = MARKS | DATES | YEARS | OCCASIONS | HISTORIES | FREQUENCIES | _names("id time kind marked checked")


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """The lower-case words of a name: 'BandNumber' and 'band_number' both give band, number."""
    plain = "".join(letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter))
    return tuple(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).casefold()))


def fold(name: str) -> str:
    """The form in which two spellings of one name are equal."""
    return "".join(words(name)) or name


def find_name(name: str, known: Iterable[str]) -> str | None:
    """The known name that is spelt exactly so, or else the only one that differs in case or spacing alone."""
    alike = [other for other in known if fold(other) == fold(name)]
    return name if name in alike else alike[0] if len(alike) == 1 else None


def named(usual: frozenset[str] | set[str], known: Iterable[str]) -> list[str]:
    """Those of the known names that are among the usual ones."""
    return [name for name in known if fold(name) in usual]


def is_id_name(name: str) -> bool:
    """Whether a name says that its column identifies animals: id, ring, Band_Number, BUGNO, 'ID ind'."""
    folded = fold(name)
    stems = {folded}
    for word in ID_WORDS:
        stems |= {folded.removesuffix(word), folded.removeprefix(word)}
    return folded in _OTHER_IDS or bool(stems & (MARKS | ANIMALS))


def is_date_name(name: str) -> bool:
    """Whether a name says that its column holds dates: date, capture_date, dateSurv."""
    folded = fold(name)
    if folded in DATES or (DATES - {"data"}) & set(words(name)):
        return True
    return folded.startswith("date") or (folded.endswith("date") and not folded.endswith(("update", "idate")))


def is_occasion_name(name: str) -> bool:
    """Whether a name may be of the occasions, though not a usual one: event, 'Sample no', capture_year."""
    return bool((OCCASIONS | TIMES | YEARS | _OTHER_OCCASIONS) & set(words(name))) and not is_other_event(name)


def is_site_name(name: str) -> bool:
    """Whether a name says that its column holds sites, or other groups that may be sampled apart."""
    return bool(_SITES & set(words(name))) or fold(name).removesuffix("id").removesuffix("name") in _SITES


def is_other_event(name: str) -> bool:
    """Whether a column's name speaks of something other than the capture: birth_date, DateEntered, DOB."""
    return bool(_OTHER_EVENTS & set(words(name))) or fold(name) in ("dob", "birthdate", "dateofbirth", "hatchdate")


def natural_order(text: str) -> list[tuple[str, int, str]]:
    """A sort key under which 'site 2' comes before 'site 10'."""
    return [(words, len(digits), digits) for words, digits in re.findall(r"(\D*)(\d*)", text)]
