"""Reads settings. Flags beat variables, which beat the file; an error names the one at fault."""

import codecs
import copy
import difflib
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Final, TypeVar

import msgspec
from msgspec import inspect

from tidegate.errors import OperatorError
from tidegate.settings import routing
from tidegate.settings.schema import DEFAULT_UPSTREAM, SLUG_PATTERN, Settings
from tidegate.settings.values import PemFile, Spelled

T = TypeVar("T")
Table = dict[str, Any]

# These sections' variables also go without the prefix, as LogTide names them.
_UNPREFIXED: Final = ("METERING_", "QUOTA_EVALUATOR_", "STORAGE_SNAPSHOT_")
_PATHS: Final = ("data_dir", "plugins_dir")
_PEM_FILES: Final = ("ca_file", "cert_file", "key_file", "client_ca_file")
_WORDS: Final = {"yes": "true", "on": "true", "no": "false", "off": "false"}


class SettingsError(OperatorError):
    pass


def load(config: Path | None, flags: Mapping[str, object], environ: Mapping[str, str]) -> Settings:
    """`flags` holds top-level settings by name; None means not given."""
    if config is None and environ.get("TIDEGATE_CONFIG"):
        config = Path(environ["TIDEGATE_CONFIG"])
    table = read_toml(config) if config else {}
    overrides = list(_overrides(flags, environ))
    # The shorthand is the default upstream's URL, and leaves its other settings alone.
    shorthands = [(str(config), table["upstream"])] if "upstream" in table else []
    shorthands += [(source, value) for source, path, value in overrides if path == ("upstream",)]
    for source, url in shorthands:
        convert({"upstream": url}, Settings, source)
        upstreams = table.setdefault("upstreams", {})
        if isinstance(upstreams, dict) and isinstance(upstreams.get(DEFAULT_UPSTREAM, {}), dict):
            upstreams.setdefault(DEFAULT_UPSTREAM, {})["url"] = url

    convert(table, Settings, str(config))
    if config:
        _anchor_paths(table, config.parent)
        table["config"] = str(config)

    for source, path, value in overrides:
        section = table.setdefault(path[0], {}) if len(path) == 2 else table
        section[path[-1]] = value
        convert(table, Settings, source)
    _anchor_paths(table, Path.cwd())

    table.pop("upstream", None)
    settings = convert(table, Settings, str(config))
    check_routes(settings)
    return settings


def convert(table: object, kind: type[T], source: str, within: str = "") -> T:
    """`within` is the table's own dotted name in `source`, and a `Path` starts at its folder."""
    try:
        parse = partial(_parse, folder=Path(source).parent)
        return msgspec.convert(table, kind, strict=False, dec_hook=parse)
    except msgspec.ValidationError as error:
        path, problem = _explain(str(error), kind)
        path = _name_entries(path, table, kind, str(error))
        place = ".".join(filter(None, (within, path)))
        raise SettingsError(": ".join(filter(None, (source, place, problem)))) from None


def suggest(wrong: str, names: Iterable[str]) -> str:
    names = list(names)
    close = difflib.get_close_matches(wrong, names, n=1)
    return f"did you mean {close[0]}?" if close else f"expected one of {', '.join(names)}"


def field_names(kind: type) -> list[str]:
    return list(_fields(inspect.type_info(kind)))


def encode(settings: Settings) -> bytes:
    def write(value: Spelled) -> object:
        return [value.text, value.content] if isinstance(value, PemFile) else value.text

    return msgspec.json.encode(settings, enc_hook=write)


def decode(document: bytes) -> Settings:
    def read(kind: type, value: Any) -> object:
        if kind is not PemFile:
            return _parse(kind, value)
        file = PemFile.parse(value[0])
        file.content = value[1]
        return file

    return msgspec.json.decode(document, type=Settings, dec_hook=read)


def variables() -> dict[str, tuple[str, ...]]:
    """Each variable's name and the setting that it holds, the weaker of two names first."""
    names: dict[str, tuple[str, ...]] = {}
    for path in _scalars():
        name = "_".join(path).upper()
        if name.startswith(_UNPREFIXED):
            names[name] = path
        names[f"TIDEGATE_{name}"] = path
    return names


def _scalars() -> Iterator[tuple[str, ...]]:
    for name, kind in _fields(inspect.type_info(Settings)).items():
        if isinstance(kind, inspect.StructType):
            yield from ((name, inner) for inner in _fields(kind))
        elif name != "config" and not isinstance(kind, inspect.DictType | inspect.VarTupleType):
            yield (name,)


def _overrides(
    flags: Mapping[str, object], environ: Mapping[str, str]
) -> Iterator[tuple[str, tuple[str, ...], object]]:
    for name, path in variables().items():
        if value := environ.get(name, "").strip():
            yield name, path, _WORDS.get(value.lower(), value) if "ENABLED" in name else value
    for name, given in flags.items():
        if given is not None:
            yield f"--{name.replace('_', '-')}", (name,), str(given)


def as_text(raw: bytes) -> str:
    """A file in UTF-8, or in UTF-16 with its mark. Raises UnicodeDecodeError."""
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return raw.decode("utf-16" if wide else "utf-8-sig")


def read_toml(config: Path) -> Table:
    try:
        raw = config.read_bytes()
        return tomllib.loads(as_text(raw))
    except OSError as error:
        raise SettingsError(f"{config}: cannot be read: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise SettingsError(f"{config}: line {line} is not UTF-8: save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"{config}: not valid TOML: {error}") from None


def _anchor_paths(table: Table, folder: Path) -> None:
    for name in _PATHS:
        if table.get(name):
            table[name] = str(_anchored(table[name], folder).resolve())
    listeners = table.get("tls", {}), table.get("admin_tls", {})
    for section in (*listeners, *table.get("upstreams", {}).values()):
        for name in section.keys() & _PEM_FILES:
            # Links are not followed, so that an error names the file as its owner knows it.
            section[name] = str(_anchored(section[name], folder))


def _anchored(path: str, folder: Path) -> Path:
    return (folder / os.path.expanduser(path)).absolute()


def check_routes(settings: Settings) -> None:
    for key, value, known in routing.choices(settings):
        if value not in known:
            hint = suggest(value.lower(), known)
            raise SettingsError(f"{settings.config}: {key}: no such {key.split('.')[1]}; {hint}")
    for conflict in routing.conflicts(settings):
        raise SettingsError(f"{settings.config}: {conflict}")


def _parse(kind: type, value: object, folder: Path = Path()) -> object:
    if kind in (Path, PemFile) and not (isinstance(value, str) and value and "\0" not in value):
        raise ValueError("expected a path")
    if kind is Path:
        return _anchored(str(value), folder)
    if issubclass(kind, Spelled):
        return kind.parse(value)
    raise NotImplementedError


def _explain(message: str, root: type) -> tuple[str, str]:
    """Turns msgspec's "Expected `int`, got `str` - at `$.a.b`" into a key and a problem."""
    problem, _, place = message.partition(" - at ")
    path = re.sub(r"\A.*`\$\.?|`", "", place)
    kind = _kind_at(inspect.type_info(root), path)
    path = path.replace("[...]", ".*")
    if unknown := re.search(r"unknown field `(.*)`", problem):
        hint = suggest(unknown[1], _fields(kind))
        return f"{path}.{unknown[1]}".removeprefix("."), f"no such setting; {hint}"
    if isinstance(kind, inspect.LiteralType):
        problem = f"expected one of {', '.join(map(repr, kind.values))}"
    if repr(SLUG_PATTERN) in problem:
        problem = "expected a name of up to 64 letters, digits, dots, dashes and underscores"
    problem = problem.replace("Object missing required field", "expected a value for")
    problem = problem.replace(" | null", "").replace("`", "")
    return path, problem[:1].lower() + problem[1:]


def _name_entries(path: str, table: object, root: type, message: str) -> str:
    """msgspec does not say which entry of a table is at fault. It is the one that fails alone."""
    table = copy.deepcopy(table)
    entries: Any = table
    named = ""
    for step in re.findall(r"\[\d+\]|\.?[^.[]+", path):
        if step == ".*" and isinstance(entries, dict):
            for name, value in list(entries.items()):
                entries.clear()
                entries[name] = value
                if _failure(table, root) == message:
                    step, entries = f".{name}", value
                    break
        elif isinstance(entries, dict):
            entries = entries.get(step.removeprefix("."))
        elif isinstance(entries, list) and step.startswith("["):
            entries = entries[int(step[1:-1])]
        named += step
    return named


def _failure(table: object, root: type) -> str | None:
    try:
        msgspec.convert(table, root, strict=False, dec_hook=_parse)
    except msgspec.ValidationError as error:
        return str(error)
    return None


def _kind_at(kind: inspect.Type | None, path: str) -> inspect.Type | None:
    for step in re.findall(r"\[[^]]*\]|[^.[]+", path):
        if isinstance(kind, inspect.DictType):
            kind = kind.value_type
        elif isinstance(kind, inspect.CollectionType):
            kind = kind.item_type
        else:
            kind = _fields(kind).get(step)
        if isinstance(kind, inspect.UnionType):
            kind = kind.types[0]
    return kind


def _fields(kind: inspect.Type | None) -> dict[str, inspect.Type]:
    if isinstance(kind, inspect.StructType | inspect.DataclassType):
        return {field.encode_name: field.type for field in kind.fields}
    return {}
