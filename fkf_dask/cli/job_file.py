"""Read a job from its YAML file, and check every key and value before any work starts."""

from contextlib import suppress
from dataclasses import Field
from typing import Any

from fkf_dask.base.errors import InputError, listed
from fkf_dask.base.option_types import FLAG, LOCATION, SETTINGS
from fkf_dask.base.options import GROUPS, GroupOptions, check_names, specs
from fkf_dask.cli import yaml_files
from fkf_dask.cli.job import COMMANDS, ClusterOptions, Job, OutputOptions

#: The sections of a job file, each with the option that each of its keys sets.
_SECTIONS = {
    "options": specs(*GROUPS, GroupOptions),
    "cluster": {
        ("config" if name == "cluster" else name): spec
        for name, spec in specs(ClusterOptions).items()
    },
    "outputs": specs(OutputOptions),
}
_TOP_LEVEL_KEYS = ("command", "data", "response", "response_file")
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def load_job(path: str) -> Job:
    """Read the job in the YAML file `path`; raise `InputError` for any key or value that is wrong.

    Paths in the file are relative to its folder.
    """
    mapping = yaml_files.load(path, typed=False)
    _check_keys(mapping, [*_TOP_LEVEL_KEYS, *_SECTIONS], path)
    command = mapping.get("command") or "screen"
    response = mapping.get("response")
    if command not in COMMANDS:
        raise InputError(f"In {path}, command must be one of {listed(COMMANDS)}.")
    if command == "screen-many" and isinstance(response, list):
        if not (response and all(isinstance(name, str) for name in response)):
            raise InputError(f"In {path}, response must be a list of names.")
        response = tuple(mapping.pop("response"))
    for key in _TOP_LEVEL_KEYS:
        value = mapping.get(key)
        is_required = key == "data"
        if not isinstance(value, str) and (is_required or value is not None):
            raise InputError(f"In {path}, {key} must be given as one piece of text.")
    keywords = {
        "progress": True,
        "response_file": yaml_files.relative_to(path, mapping.get("response_file")),
    }
    for name, known in _SECTIONS.items():
        given = yaml_files.section(mapping, name, path)
        _check_keys(given, list(known), f"{path}, under {name}")
        for key, value in given.items():
            if isinstance(value, dict) and known[key].metadata["kind"] is SETTINGS:
                # These go to another library, so they take the types that YAML gives them.
                keywords[key] = _parse_booleans(yaml_files.load(path, typed=True)[name][key])
            elif value is not None:
                keywords[known[key].name] = _parse_option(value, known[key], path)
    try:
        return Job.of(yaml_files.relative_to(path, mapping["data"]), response, command, **keywords)
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None


def _check_keys(given: dict[str, Any], known: list[str], where: str) -> None:
    """Raise `InputError` for a key of `given` that is not `known` in this part of a job file.

    If the key belongs in another part, the message says which. `where` names this part.
    """
    for key in given:
        sections = [name for name, keys in _SECTIONS.items() if key in keys]
        if key not in known and (sections or key in _TOP_LEVEL_KEYS):
            right_place = f"under {sections[0]}" if sections else "at the top level"
            raise InputError(f"In {where}: the key {key!r} belongs {right_place}. Move it there.")
    check_names(given, known, f"key in {where}:")


def _parse_booleans(value: Any) -> Any:
    """Return `value` with the texts "true" and "false" as booleans, also in nested dictionaries.

    An environment variable fills in text, and the text "false" would count as true.
    """
    if isinstance(value, dict):
        return {key: _parse_booleans(item) for key, item in value.items()}
    if isinstance(value, str) and value.lower() in ("true", "false"):
        return _BOOLEANS[value.lower()]
    return value


def _parse_option(value: Any, spec: Field[Any], path: str) -> Any:
    """Convert text from the job file `path` to the type of the option that `spec` defines.

    A value that does not convert is returned as it is, for the option's check to report.
    """
    kind = spec.metadata["kind"]
    if kind.expected == LOCATION:
        return yaml_files.relative_to(path, value)
    if kind is FLAG:
        return _BOOLEANS.get(str(value).lower(), value)
    with suppress(TypeError, ValueError, AttributeError, RecursionError):
        if isinstance(value, str):
            return kind.from_text(value)
        if spec.name == "cuts" and all(isinstance(scheme, list) for scheme in value):
            return [kind.from_text(",".join(scheme)) for scheme in value]
        if spec.name in ("slices", "cuts"):
            return kind.from_text(",".join(value))
    return value
