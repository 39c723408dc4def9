"""Every key, array position, tag and enum value in a format, as a set of paths."""

from msgspec import inspect as types


def stored_names(kind):
    """Python's own class and attribute names are left out, so they may change freely."""
    return sorted(set(_paths(types.type_info(kind), "")))


def _paths(info, path):
    match info:
        case types.Metadata():
            yield from _paths(info.type, path)
        case types.UnionType():
            for option in info.types:
                yield from _paths(option, path)
        case types.StructType() | types.DataclassType():
            if tag := getattr(info, "tag", None):
                path += f"({info.tag_field}={tag})"
            yield path
            for position, field in enumerate(info.fields):
                key = position if getattr(info, "array_like", False) else field.encode_name
                yield from _paths(field.type, f"{path}.{key}")
        case types.CollectionType():
            yield from _paths(info.item_type, f"{path}[]")
        case types.DictType():
            yield from _paths(info.value_type, f"{path}{{}}")
        case types.EnumType():
            yield from (f"{path}={member.value}" for member in info.cls)
        case types.LiteralType():
            yield from (f"{path}={value}" for value in info.values)
        case _:
            yield path
