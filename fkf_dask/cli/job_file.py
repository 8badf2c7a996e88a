"""A job from its YAML file, checked in full."""

from contextlib import suppress
from dataclasses import Field
from typing import Any

from fkf_dask.base.errors import InputError, listed
from fkf_dask.base.option_types import FLAG, LOCATION, SETTINGS
from fkf_dask.base.options import GROUPS, GroupOptions, check_names, specs
from fkf_dask.cli import yaml_files
from fkf_dask.cli.job import COMMANDS, ClusterOptions, Job, OutputOptions

_SECTIONS = {
    "options": specs(*GROUPS, GroupOptions),
    "cluster": {
        ("config" if name == "cluster" else name): spec
        for name, spec in specs(ClusterOptions).items()
    },
    "outputs": specs(OutputOptions),
}
_TOP = ("command", "data", "response", "response_file")
_TRUTH = dict.fromkeys(("true", "yes", "on"), True) | dict.fromkeys(("false", "no", "off"), False)


def load_job(path: str) -> Job:
    mapping = yaml_files.load(path, typed=False)
    _check_keys(mapping, [*_TOP, *_SECTIONS], path)
    command, response = mapping.get("command") or "screen", mapping.get("response")
    if command not in COMMANDS:
        raise InputError(f"In {path}, command must be one of {listed(COMMANDS)}.")
    if command == "screen-many" and isinstance(response, list):
        if not (response and all(isinstance(name, str) for name in response)):
            raise InputError(f"In {path}, response must be a list of names.")
        response = tuple(mapping.pop("response"))
    for key in _TOP:
        if not isinstance(mapping.get(key), str) and (
            key == "data" or mapping.get(key) is not None
        ):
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
                # These go to another library, so YAML's own types must do.
                keywords[key] = _with_flags(yaml_files.load(path, typed=True)[name][key])
            elif value is not None:
                keywords[known[key].name] = _typed(value, known[key], path)
    try:
        return Job.of(yaml_files.relative_to(path, mapping["data"]), response, command, **keywords)
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None


def _check_keys(given: dict[str, Any], known: list[str], where: str) -> None:
    for key in given:
        homes = [name for name, keys in _SECTIONS.items() if key in keys]
        if key not in known and (homes or key in _TOP):
            home = f"under {homes[0]}" if homes else "at the top level"
            raise InputError(f"In {where}: the key {key!r} belongs {home}. Move it there.")
    check_names(given, known, f"key in {where}:")


def _with_flags(value: Any) -> Any:
    """A variable fills in text, and the text `false` would count as true."""
    if isinstance(value, dict):
        return {key: _with_flags(item) for key, item in value.items()}
    return (
        _TRUTH[value.lower()]
        if str(value).lower() in ("true", "false") and isinstance(value, str)
        else value
    )


def _typed(value: Any, spec: Field[Any], path: str) -> Any:
    """Text as the option's type. What does not convert is left for the option's check to name."""
    kind = spec.metadata["kind"]
    if kind.expected == LOCATION:
        return yaml_files.relative_to(path, value)
    if kind is FLAG:
        return _TRUTH.get(str(value).lower(), value)
    with suppress(TypeError, ValueError, AttributeError, RecursionError):
        if isinstance(value, str):
            return kind.from_text(value)
        if spec.name == "cuts" and all(isinstance(scheme, list) for scheme in value):
            return [kind.from_text(",".join(scheme)) for scheme in value]
        if spec.name in ("slices", "cuts"):
            return kind.from_text(",".join(value))
    return value
