"""Read a YAML file of settings: strictly, and with environment variables filled in."""

import codecs
import os
import re
from typing import Any

import yaml

from fkf_dask.base.errors import InputError

_VARIABLE = re.compile(r"\$\$|\$\{(\w+)(?::-([^}]*))?\}")  # $$, ${NAME} or ${NAME:-default}
_MOST_BYTES = 2**20
_MOST_EXPANDED_SIZE = 4 * _MOST_BYTES  # With every alias written out.
_NODE_SIZE = 8  # What a node counts for, besides its characters or children.


class _TextLoader(yaml.SafeLoader):
    """A YAML loader that keeps scalars as text, so that a column can be called `no` or `007`."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [(tag, pattern) for tag, pattern in resolvers if tag.endswith((":null", ":merge"))]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }


def load(path: str, typed: bool) -> dict[str, Any]:
    """Read the YAML file `path` as a dictionary, with environment variables filled in.

    Unless `typed`, every scalar is text or None. Raises `InputError` if the file cannot be read, is
    too large, or is no valid mapping.
    """
    try:
        with open(path, "rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(content) > _MOST_BYTES:
        raise InputError(f"{path} is over 1 MiB, so it is no file of settings. Check the path.")
    try:
        is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
        _check_structure(yaml.compose(text, yaml.SafeLoader), path)
        loader = yaml.SafeLoader if typed else _TextLoader
        mapping = _fill_variables(yaml.load(text, loader), path)
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8. Save it as UTF-8.") from None
    except InputError:
        raise
    except Exception as error:  # For a value that does not fit its tag, PyYAML raises any kind.
        # The parser's full message quotes the line, which may hold a secret.
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", "unreadable")
        line = f", line {mark.line + 1}" if mark else ""
        raise InputError(f"{path}{line} is not valid YAML: {problem}. Mend it.") from None
    if not isinstance(mapping, dict):
        raise InputError(f"{path} must hold keys and values, one `key: value` to a line.")
    return mapping


def _check_structure(root: Any, path: str) -> None:
    """Raise `InputError` if a YAML tree repeats a key, has a compound key, or expands too far.

    Each node, keys included, is counted as often as aliases repeat it, until the total is too
    large. So a small file cannot fill the memory.
    """
    unvisited = [root] if root else []
    size = 0
    while unvisited:
        node = unvisited.pop()
        size += len(node.value) + _NODE_SIZE
        if size > _MOST_EXPANDED_SIZE:
            raise InputError(f"{path} repeats its aliases without measure. Write the values out.")
        if isinstance(node, yaml.SequenceNode):
            unvisited += node.value
        elif isinstance(node, yaml.MappingNode):
            seen = set()
            for key, value in node.value:
                where = f"{path}, line {key.start_mark.line + 1}"
                if not isinstance(key, yaml.ScalarNode):
                    raise InputError(f"{where}: a key must be one piece of text. Mend it.")
                if key.value in seen:
                    raise InputError(f"{where}: {key.value!r} is given twice.")
                seen.add(key.value)
                unvisited += [key, value]


def _fill_variables(value: Any, path: str) -> Any:
    """Return `value` with environment variables filled into its text, at any depth of nesting.

    The forms are ``${NAME}``, ``${NAME:-default}``, and ``$$`` for a dollar sign. A variable that
    is unset or empty, and has no default, raises an `InputError` that names the file `path`.
    """

    def substitute(match: re.Match[str]) -> str:
        if match[0] == "$$":
            return "$"
        name, default = match.groups()
        text = os.environ.get(name) or default
        if text is None:
            raise InputError(
                f"{path} uses ${{{name}}}, which is not set. Set it, or give a default as in "
                f"${{{name}:-value}}."
            )
        return text

    if isinstance(value, dict):
        return {key: _fill_variables(item, path) for key, item in value.items()}
    if isinstance(value, list):
        return [_fill_variables(item, path) for item in value]
    return _VARIABLE.sub(substitute, value) if isinstance(value, str) else value


def section(mapping: dict[str, Any], name: str, path: str) -> dict[str, Any]:
    """Return the dictionary under the key `name`, or an empty one if the file `path` has none.

    Raises `InputError` if the key holds anything else.
    """
    contents = mapping.get(name) or {}
    if not isinstance(contents, dict):
        raise InputError(f"In {path}, {name} must hold keys and values, indented under it.")
    return contents


def relative_to(path: str, place: Any) -> Any:
    """Return `place`, a path written in the file `path`, made absolute from that file's folder.

    A URL, or anything that is no path, is returned as it is. But the last link of a chained URL,
    as in ``zip://X.npy::data.zip``, may be a path, and is made absolute too.
    """
    if not isinstance(place, str) or not place or "\0" in place:
        return place
    if "://" in place:
        head, separator, last_link = place.rpartition("::")
        is_web = place.startswith(("http:", "https:"))
        if separator and "://" not in last_link and not is_web:
            return head + separator + relative_to(path, last_link)
        return place
    return os.path.join(os.path.dirname(os.path.abspath(path)), os.path.expanduser(place))
