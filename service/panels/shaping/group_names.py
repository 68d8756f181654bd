"""Names that statistics offices and ad platforms give to totals, regions and groups."""

import re
from collections import Counter
from collections.abc import Iterable
from functools import cache, lru_cache
from importlib.resources import files

import polars as pl

from service.tables.labels import TOTALS

_TOTAL = (
    r"(?:grand |sub-?)?totals?\b.*|.*[ (:,-](?:sub)?total\)?|all|all [^,]*s|all \(.*\)|overall.*"
    r"|all[-_](?:items|ages|groups)\b.*"
    rf"|_t|tot|both sexes|insgesamt|ensemble|combined|aggregate|{'|'.join(sorted(TOTALS))}"
)
_WHOLE = (
    r"(?:the )?world(?:wide)?(?: \(.*\)| excl.*)?|global|national|nationwide|statewide"
    r"|countrywide|nation|(?:.* )?(?:average|avg\.?|mean|median)(?: \(.*\))?|rest of .*"
)
_COMPASS = r"(?:(?:north|south|east|west|central|middle)(?:ern)?[- ]?(?:and |& )?)"
_GROUP = (
    # Groups by income and by lending, as the World Bank, the IMF and the UN name them.
    r".*\b(?:high|low|middle)[- ]income\b.*|.*\b(?:ida|ibrd)\b.*|.*small (?:island )?states"
    r"|.*demographic dividend|fragile and conflict.*|.*\b(?:countries|economies|members)\b.*"
    r"|emerging market.*|.*developed regions.*"
    # Unions and clubs.
    r"|(?:non-)?oecd.*|euro ?(?:area|zone).*|european (?:union|economic area|free trade).*"
    r"|(?:.*[,;|:] ?)?(?:eu|ea|eea)[-_ ]?[0-9]{2}(?:[-_ ,;|].*)?"
    r"|eu|efta|g-?(?:7|20)|brics|asean.*|opec|arab world"
    # Continents and their parts.
    rf"|(?:{_COMPASS}*|sub-saharan |latin )"
    r"(?:africa|asia|europe|americas?|oceania)"
    r"(?:(?: and| &|,| eastern| western| \().*)?|middle east\b.*|central europe.*|caribbean"
)
_WORLD_BANK_CODES = (
    "AFE|AFW|ARB|CEB|CSS|EAP|EAR|EAS|ECA|ECS|EMU|EUU|FCS|HIC|HPC|IBD|IBT|IDA|IDB|IDX|LAC|LCN|LDC"
    "|LIC|LMC|LMY|LTE|MEA|MIC|MNA|NAC|OED|OSS|PRE|PSS|PST|SAS|SSA|SSF|SST|TEA|TEC|TLA|TMN|TSA|TSS"
    "|UMC|WLD|OWID_WRL"
)
_US_STATES = (
    "alabama|arizona|california|colorado|florida|illinois|iowa|kansas|michigan|nevada|ohio|oregon"
    "|pennsylvania|texas|utah|vermont|virginia|wisconsin|tx|ny|oh|fl"
)
_US_AREA = (
    r"united states.*|u\.?s\.?a?\.?|(?:northeast|midwest|south|west|new england|middle atlantic"
    r"|(?:east|west) (?:north|south) central|south atlantic|mountain|pacific|mideast|great lakes"
    r"|plains|southeast|southwest|rocky mountain|far west)(?: region| division)?"
)
_BRITAIN = r"united kingdom|u\.?k\.?|great britain|england (?:and|&) wales"
_NATIONS = (
    rf"{_BRITAIN}|england|u\.?s\.?a?\.?|united states of america|deutschland|españa|italia|brasil"
    "|nederland|österreich|schweiz|suisse|sverige|norge|danmark|polska|france [mhe].*|全国|전국"
)
# These stand beside states and cities as their equals.
_ALSO_PARTS = (
    "georgia|jordan|chad|lebanon|jersey|guam|puerto rico|virgin islands|northern mariana islands"
    "|luxembourg|singapore|hong kong|macau|monaco|mexico|panama|guatemala|réunion|mayotte"
    "|martinique|guadeloupe|french guiana|niger"
)


def is_total(name: str) -> bool:
    return bool(re.fullmatch(_TOTAL, name.casefold()))


@lru_cache(maxsize=16)  # Polars compiles its patterns at each call, and jobs repeat their units.
def named_groups(units: tuple[str, ...]) -> frozenset[str]:
    """The units whose names say that they hold others."""
    names = pl.Series(units, dtype=pl.String)
    found = set(_parent_codes(names))
    whole_names = dict(zip(_own_parts(units), units, strict=True))
    names = pl.Series(list(whole_names), dtype=pl.String)
    for rule in (_totals, _world_regions, _world_bank_codes, _us_areas, _nation):
        groups = {whole_names[name] for name in rule(names)}
        # Where most units are regions, regions are what is studied.
        if 2 * len(groups) <= len(units):
            found |= groups
    return frozenset(found)


def _own_parts(units: tuple[str, ...]) -> list[str]:
    """Each name without what all share, so `Canada` for `Monthly; Canada; Rate`."""
    parts = [re.split(r" ?[,;|:] ?| - ", unit) for unit in units]
    shared = set(parts[0]).intersection(*parts) if parts else set()
    if not shared:
        return list(units)
    return [", ".join(part for part in each if part not in shared) for each in parts]


def _matching(names: pl.Series, pattern: str) -> list[str]:
    return names.filter(names.str.contains(f"^(?:{pattern})$")).to_list()


def _named(names: pl.Series, pattern: str) -> list[str]:
    """In any case, and with the dots that indent the Census's names."""
    plain = names.str.to_lowercase().str.strip_chars(". *")
    return names.filter(plain.str.contains(f"^(?:{pattern})$")).to_list()


def _totals(names: pl.Series) -> Iterable[str]:
    return _named(names, f"{_TOTAL}|{_WHOLE}")


def _world_regions(names: pl.Series) -> Iterable[str]:
    return (name for name in _named(names, _GROUP) if name.casefold() != "south africa")


def _world_bank_codes(names: pl.Series) -> Iterable[str]:
    """One such code alone may be an airport or a share."""
    codes = _matching(names, _WORLD_BANK_CODES)
    return codes if len(codes) > 2 or {"WLD", "OWID_WRL"} & {*codes} else []


def _us_areas(names: pl.Series) -> Iterable[str]:
    """Beside its states, the United States is a total, and so are the Census and BEA regions."""
    return _named(names, _US_AREA) if len(_named(names, _US_STATES)) > 1 else []


def _nation(names: pl.Series) -> Iterable[str]:
    """One country among units that are none, or Britain beside England."""
    found = _named(names, rf"(?:{_NATIONS}|{_countries()})(?: \(.*\))?")
    found = [name for name in found if not re.fullmatch(_ALSO_PARTS, name.casefold())]
    britain = _named(names, _BRITAIN) if _named(names, "england") else []
    foreign = set(found) - set(britain)
    are_names = len(names) > 4 and (names.str.len_chars() > 3).sum() > len(names) / 2
    return found if len(foreign) == 1 and are_names else britain


@cache
def _countries() -> str:
    lines = (files("tzdata.zoneinfo") / "iso3166.tab").read_text("utf-8").lower().splitlines()
    return "|".join(line[3:].split(" (")[0] for line in lines if not line.startswith("#"))


def _parent_codes(names: pl.Series) -> Iterable[str]:
    """The NUTS code DE beside DE1 and DE2, or the FIPS code 06000 beside 06001 and 06003."""
    nuts = _matching(names, "[A-Z]{2}[0-9A-Z]{0,3}")
    children = Counter(code[:-1] for code in nuts)
    # Tickers also extend one another, but hold no digits.
    countries = {code[:2] for code in nuts if code[2:3].isdigit() or code[3:4].isdigit()} & {*nuts}
    countries = {code for code in countries if children[code] > 1}
    yield from (code for code in nuts if code[:2] in countries and children[code] > 1)
    fips = _matching(names, "[0-5][0-9]{4}")
    # Counties have odd codes, unlike ids that merely pass a thousand.
    if sum(int(code) % 2 for code in fips) > 0.7 * len(fips):
        states = Counter(code[:2] for code in fips)
        yield from (
            code for code in fips if code == "00000" or (code[2:] == "000" and states[code[:2]] > 2)
        )
