"""From parsed TOML to typed tables, with errors that name the user's keys and values.

msgspec does the checking. Its messages speak of Python types and leave out the keys of a mapping,
so after a failure this module walks the data to find the culprit and to say what belongs there.
"""

import contextlib
import json
import re
from collections.abc import Iterator
from typing import Any, TypeVar, cast

import msgspec
from msgspec import inspect as types

from srrw.errors import InputError, suggest

Target = TypeVar("Target")


def convert(value: object, target: type[Target] | Any, key: str = "") -> Target:
    try:
        return cast(Target, msgspec.convert(value, target))
    except msgspec.ValidationError as error:
        _find_culprit(value, target, key)
        problem = str(error).partition(" - at `")[0]
        raise InputError(f"{key}: {problem}." if key else f"{problem}.") from None


def join(table: str, key: str) -> str:
    """Join a table's name and a key into a dotted key, as `--set` takes it."""
    plain = key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else json.dumps(key, ensure_ascii=False)
    return f"{table}.{plain}" if table else plain


@contextlib.contextmanager
def at_key(key: str) -> Iterator[None]:
    """Put `key` in front of the message of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _find_culprit(value: object, target: Any, key: str) -> None:
    info = types.type_info(target)
    options = info.types if isinstance(info, types.UnionType) else (info,)
    tables = [option for option in options if isinstance(option, types.StructType)]
    if tables and isinstance(value, dict):
        _check_table(value, _pick_table(value, tables, key), key)
    elif isinstance(info, types.DictType) and isinstance(value, dict):
        for name, item in value.items():
            convert(item, target.__args__[1], join(key, name))
    elif _is_list_of_tables(info) and isinstance(value, list):
        for index, item in enumerate(value):
            convert(item, target.__args__[0], f"{key}.{index}")
    else:
        wanted = dict.fromkeys(text for option in options if (text := _describe(option)))
        shown = json.dumps(value, default=str, ensure_ascii=False)
        shown = shown if len(shown) <= 60 else shown[:60] + "…"
        raise InputError(f"{key}: {shown} will not do. Give {', or '.join(wanted)}.")


def _pick_table(
    value: dict[str, Any], tables: list[types.StructType], key: str
) -> types.StructType:
    field = tables[0].tag_field
    if field is None:
        return tables[0]
    by_tag = {str(table.tag): table for table in tables}
    if field not in value:
        raise InputError(f"{join(key, field)} is missing. {suggest('', by_tag)}")
    tag = str(value[field])
    if tag not in by_tag:
        raise InputError(f"{join(key, field)}: there is no {tag!r}. {suggest(tag, by_tag)}")
    return by_tag[tag]


def _check_table(value: dict[str, Any], table: types.StructType, key: str) -> None:
    fields = {field.name: field for field in msgspec.structs.fields(table.cls)}
    for name in value:
        if name not in fields and name != table.tag_field:
            owner = f" of {table.tag}" if table.tag else ""
            raise InputError(f"{join(key, name)} is not a key{owner}. {suggest(name, fields)}")
    for info in table.fields:
        if info.name in value:
            convert(value[info.name], fields[info.name].type, join(key, info.name))
        elif info.required:
            raise InputError(f"{join(key, info.name)} is missing. Add {_describe(info.type)}.")


def _is_list_of_tables(info: types.Type) -> bool:
    return isinstance(info, types.VarTupleType) and _describe(info.item_type) == "a table"


def _describe(info: types.Type) -> str:
    match info:
        case types.Metadata():
            return _describe(info.type)
        case types.UnionType():
            return " or ".join(dict.fromkeys(filter(None, map(_describe, info.types))))
        case types.IntType() | types.FloatType():
            return _describe_number(info)
        case types.LiteralType():
            return " or ".join(json.dumps(choice) for choice in info.values)
        case types.TupleType():
            return f"[{', '.join(map(_describe, info.item_types))}]"
        case types.VarTupleType() if _is_list_of_tables(info):
            return "a list of tables, each under a heading in double brackets"
        case types.VarTupleType():
            size = f" of {info.min_length} or more" if info.min_length else ""
            most = f" and at most {info.max_length:,}" if info.max_length else ""
            if info.min_length and info.min_length == info.max_length:
                size, most = f" of {info.min_length}", ""
            return f"a list{size}{most}, each {_describe(info.item_type)}"
    return _PLAIN.get(type(info), "a table")


def _describe_number(info: types.IntType | types.FloatType) -> str:
    noun = "a whole number" if isinstance(info, types.IntType) else "a number"
    bounds = {"from": info.ge, "above": info.gt, "up to": info.le, "and below": info.lt}
    return " ".join([noun, *(f"{word} {at:,}" for word, at in bounds.items() if at is not None)])


_PLAIN: dict[type, str] = {
    types.NoneType: "",
    types.BoolType: "true or false",
    types.StrType: "text in quotes",
    types.ListType: "a list",
}
