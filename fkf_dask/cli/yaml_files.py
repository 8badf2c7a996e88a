"""Read a YAML file of settings: strictly, and with environment variables filled in."""

import codecs
import os
import re
from typing import Any

import yaml

from fkf_dask.base.errors import InputError

_VARIABLE = re.compile(r"\$\$|\$\{(\w+)(?::-([^}]*))?\}")
_MOST_BYTES = 2**20


class _Loader(yaml.SafeLoader):
    """Keeps scalars as text, so that a column called `no` or `007` stays what it was."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [(tag, form) for tag, form in known if tag.endswith((":null", ":merge"))]
        for first, known in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }


def load(path: str, typed: bool) -> dict[str, Any]:
    """The file's mapping. Unless `typed`, every scalar is text or None."""
    try:
        with open(path, "rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(content) > _MOST_BYTES:
        raise InputError(f"{path} is over 1 MiB, so it is no file of settings. Check the path.")
    try:
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = content.decode("utf-16" if wide else "utf-8-sig")
        _check_structure(yaml.compose(text, yaml.SafeLoader), path)
        mapping = _filled(yaml.load(text, yaml.SafeLoader if typed else _Loader), path)
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8. Save it as UTF-8.") from None
    except InputError:
        raise
    except Exception as error:  # For a value that does not fit its tag, PyYAML raises any kind.
        # The parser's own message quotes the line, which may hold a secret.
        mark, problem = (
            getattr(error, "problem_mark", None),
            getattr(error, "problem", "unreadable"),
        )
        line = f", line {mark.line + 1}" if mark else ""
        raise InputError(f"{path}{line} is not valid YAML: {problem}. Mend it.") from None
    if not isinstance(mapping, dict):
        raise InputError(f"{path} must hold keys and values, one `key: value` to a line.")
    return mapping


def _check_structure(root: Any, path: str) -> None:
    """Visit each node as often as aliases repeat it, keys too, until the total is too large."""
    waiting, size = [root] if root else [], 0
    while waiting:
        node = waiting.pop()
        size += len(node.value) + 8
        if size > 4 * _MOST_BYTES:
            raise InputError(f"{path} repeats its aliases without measure. Write the values out.")
        if isinstance(node, yaml.SequenceNode):
            waiting += node.value
        elif isinstance(node, yaml.MappingNode):
            seen = set()
            for key, value in node.value:
                where = f"{path}, line {key.start_mark.line + 1}"
                if not isinstance(key, yaml.ScalarNode):
                    raise InputError(f"{where}: a key must be one piece of text. Mend it.")
                if key.value in seen:
                    raise InputError(f"{where}: {key.value!r} is given twice.")
                seen.add(key.value)
                waiting += [key, value]


def _filled(value: Any, path: str) -> Any:
    def variable(match: re.Match[str]) -> str:
        if match[0] == "$$":
            return "$"
        if (found := os.environ.get(match[1]) or match[2]) is None:
            raise InputError(
                f"{path} uses ${{{match[1]}}}, which is not set. Set it, or give a default as in "
                f"${{{match[1]}:-value}}."
            )
        return found

    if isinstance(value, dict):
        return {key: _filled(item, path) for key, item in value.items()}
    if isinstance(value, list):
        return [_filled(item, path) for item in value]
    return _VARIABLE.sub(variable, value) if isinstance(value, str) else value


def section(mapping: dict[str, Any], name: str, path: str) -> dict[str, Any]:
    found = mapping.get(name) or {}
    if not isinstance(found, dict):
        raise InputError(f"In {path}, {name} must hold keys and values, indented under it.")
    return found


def relative_to(path: str, place: Any) -> Any:
    """A path written in the file at `path`, as seen from anywhere."""
    if not isinstance(place, str) or not place or "\0" in place:
        return place
    if "://" in place:  # The last link of a chained URL may be a path.
        start, mark, last = place.rpartition("::")
        chained = mark and "://" not in last and not place.startswith(("http:", "https:"))
        return start + mark + relative_to(path, last) if chained else place
    return os.path.join(os.path.dirname(os.path.abspath(path)), os.path.expanduser(place))
