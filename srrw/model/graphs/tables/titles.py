"""What the titles of columns say about them."""

import enum
import functools
import re
import unicodedata
from collections.abc import Sequence
from itertools import permutations

MOST_TITLES = 100

_ENDS = """
source target, src dst, src dest, src tgt, src trg, source destination, source dest, source sink,
from to, origin destination, orig dest, start end, head tail, parent child, sender receiver,
sender recipient, caller callee, follower followee, citing cited, client server, u v, i j,
init term, von nach, von zu, quelle ziel, start ziel, de a, de vers, source cible,
origine destination, depart arrivee, origen destino, desde hasta, fuente destino, origem destino,
de para, da a, origine destinazione, sorgente destinazione, van naar, bron doel, fra til,
fran till, od do, z do, zrodło cel, zdroj cil, kaynak hedef, от до, откуда куда, источник цель,
起点 终点, 源 目标, 始点 終点, 출발 도착"""
_SIDES = """
a b, a z, tx rx, 0 1, 1 2, f t, s d, left right,
local remote, local peer, orig resp, first second"""
_FAR_SIDES = ("parent", "neighbor", "neighbour", "peer", "remote", "other")
_NOUNS = re.compile(
    "node|vertex|knoten|noeud|nodo|station|router|switch|device|host|site|city|endpoint|user"
    "|person|stop|airport|protein|gene|bus|address|addr|name|id"
)
_NO_NAMES = re.compile(
    r"t|ts|dt|.*time(stamp)?|date|day|year|hour|step|duration|zeit|datum|ports?|intf|iface|if"
    r"|interface|ifname|ifindex|vlan|proto(col)?|w|weight|cost|length|distance|dist|km|capacity"
    r"|bandwidth|delay|latency|rtt|rssi|snr|lqi|count|bytes|packets|value|amount|score|rating|type"
    r"|kind|status|state|lat|lon|lng|latitude|longitude|unnamed|row|index|edge"
)
_GROUPS = re.compile("zone|country|region|area|group|route|trip|class|role|team|vendor|asn?")
_FIRST_MODES = re.compile("(user|customer|author|actor|person|member|student|woman|developer)s?")
_SECOND_MODES = re.compile(
    "(item|movie|film|product|paper|article|book|song|track|artist|event|group|tag|repo|project)s?"
)


class Naming(enum.IntEnum):
    """How surely two titles mean the ends of an edge."""

    NONE = 0
    WEAK = 1
    """They differ only by a side, as `zone_a` and `zone_b` do."""
    FAIR = 2
    """They have words for ends, and more, as `src_ip` and `dst_ip` do."""
    SURE = 3


def _pairs(text: str) -> set[tuple[str, ...]]:
    return {tuple(pair.split()) for pair in unicodedata.normalize("NFKD", text).split(",")}


_END_PAIRS, _SIDE_PAIRS = _pairs(_ENDS), _pairs(_SIDES)


def named_pairs(titles: Sequence[str]) -> dict[tuple[int, int], Naming]:
    """Return how surely pairs of titles name an edge's ends, by source and target position."""
    titles = titles[:MOST_TITLES]
    plain = ["".join(_words(title)) for title in titles]
    pairs: dict[tuple[int, int], Naming] = {}
    for one, other in permutations(range(len(titles)), 2):
        if holds_no_names(titles[one]) or holds_no_names(titles[other]) or (other, one) in pairs:
            continue
        # Columns that are merely numbered, such as V1, V2 and V3, say nothing.
        is_numbered = plain[other][-1:].isdigit() and {plain[other][:-1] + n for n in "123"} <= {
            *plain
        }
        is_numbered |= {plain[other][:-1] + n for n in "012"} <= {*plain}
        if not is_numbered and (naming := _naming(_words(titles[one]), _words(titles[other]))):
            pairs[one, other] = naming
    return pairs


@functools.lru_cache(maxsize=1024)
def holds_no_names(title: str) -> bool:
    """Say whether this is the title of a time, a port, a weight, a row number or the like."""
    words = _words(title)
    if len(words) > 1 and _NOUNS.fullmatch(words[-1]) and "node" in words:
        return False
    return any(map(_NO_NAMES.fullmatch, words)) and words not in (("t", "bus"), ("t", "node"))


def is_time_title(title: str) -> bool:
    return "".join(_words(title)) in ("t", "ts", "time", "timestamp", "datetime", "starttime")


def is_order_title(title: str) -> bool:
    return "sequence" in _words(title)[1:]


def is_title_word(cell: str) -> bool:
    return (
        len(cell) > 1
        and not any(map(str.isdigit, cell))
        and (holds_no_names(cell) or not _NOUNS.sub("", "".join(_words(cell)) or "-"))
    )


def name_two_modes(one: str, other: str) -> bool:
    """Say whether two titles name two kinds of node, as `user_id` and `movie_id` do."""
    first, second = (
        [any(map(mode.fullmatch, _words(title))) for title in (one, other)]
        for mode in (_FIRST_MODES, _SECOND_MODES)
    )
    return sum(first) == sum(second) == 1 and first != second


@functools.lru_cache(maxsize=1024)
def _words(title: str) -> tuple[str, ...]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=\D)(?=\d)|(?<=\d)(?=\D)", " ", title[:60])
    bare = (c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c))
    return tuple(re.findall(r"[^\W_]+", "".join(bare).casefold()))


@functools.lru_cache(maxsize=1024)
def _naming(one: tuple[str, ...], other: tuple[str, ...]) -> Naming:
    first, second = "".join(one), "".join(other)
    bare = _NOUNS.sub("", first), _NOUNS.sub("", second)
    if (first, second) == ("start", "end"):
        return Naming.WEAK  # These are as often times.
    if (first, second) in _END_PAIRS or bare in _END_PAIRS:
        return Naming.SURE
    if bare in _SIDE_PAIRS and bare[0] != first and bare[1] != second and first[0].isalpha():
        return Naming.SURE
    if first and not bare[0] and bare[1] in _FAR_SIDES:
        return Naming.FAIR
    differing = [pair for pair in zip(one, other, strict=False) if pair[0] != pair[1]]
    word = differing[0] if len(differing) == 1 and len(one) == len(other) else None
    if any(map(_GROUPS.fullmatch, one)):
        return Naming.WEAK if word in _END_PAIRS | _SIDE_PAIRS else Naming.NONE
    if word in _END_PAIRS or any(
        len(start) > 2 and first.startswith(start) and second == end + first[len(start) :]
        for start, end in _END_PAIRS
    ):
        return Naming.FAIR
    return Naming.WEAK if word in _SIDE_PAIRS and not first.isdigit() else Naming.NONE
