"""Turns a source into a checked plugin, or into an error that says where and what to fix."""

import dataclasses
import difflib
import inspect
import traceback
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import takewhile
from typing import Any, Final, NamedTuple

import msgspec
import pluggy

from tidegate.errors import OperatorError
from tidegate.hooks import sources, specs, typos
from tidegate.hooks.gateway import Gateway, Services
from tidegate.hooks.plugin import Hook, Plugin
from tidegate.hooks.sources import MODULE_PREFIX, FileSource, InstalledSource, Source, unload
from tidegate.settings.load import SettingsError, convert, field_names, suggest
from tidegate.settings.schema import PluginOptions

_HOOKS: Final = ("startup", "before_ingest", "after_ingest", "resolve_entitlements", "shutdown")
_PER_CALL: Final = ("batch", "outcome", "organization_id")
_MARK: Final = f"{specs.PROJECT}_impl"


class PluginError(OperatorError):
    """A plugin cannot be loaded. The message names the file and line, or the setting."""


class Section(NamedTuple):
    """A plugin's `[plugins.<name>]` table, and the file that it is in."""

    table: Mapping[str, Any]
    file: str

    def options(self, name: str) -> PluginOptions:
        common = {k: v for k, v in self.table.items() if k in PluginOptions.__struct_fields__}
        return self._convert(common, PluginOptions, name)  # type: ignore[no-any-return]

    def settings(self, name: str, kind: type | None) -> object:
        is_struct = isinstance(kind, type) and issubclass(kind, msgspec.Struct)
        if not (kind is None or is_struct or dataclasses.is_dataclass(kind)):
            raise PluginError(f"{name}: Settings must be a msgspec.Struct or a dataclass")
        own = field_names(kind) if kind else []
        if taken := set(own) & set(PluginOptions.__struct_fields__):
            raise PluginError(f"{name}: Settings.{min(taken)} is a name that the gateway uses")
        allowed = [*own, *PluginOptions.__struct_fields__]
        for key in self.table:
            if key not in allowed:
                hint = suggest(key, allowed)
                raise PluginError(f"{self.file}: plugins.{name}.{key}: no such setting; {hint}")
        return kind and self._convert({k: v for k, v in self.table.items() if k in own}, kind, name)

    def _convert(self, table: Mapping[str, Any], kind: type, name: str) -> Any:
        try:
            return convert(table, kind, self.file, f"plugins.{name}")
        except SettingsError as error:
            raise PluginError(str(error)) from None
        except NotImplementedError:
            raise PluginError(
                f"{name}: Settings has a field of a type that TOML cannot give; make it a str"
            ) from None


def load(source: Source, section: Section, services: Services) -> Plugin:
    options = section.options(source.name)
    target: object = None
    try:
        target = source.load()
        return assemble(source.name, target, section, services, source, options)
    except BaseException as error:
        unload(target)
        if isinstance(error, PluginError):
            raise
        raise PluginError(describe(error, source)) from error


def assemble(
    name: str,
    target: object,
    section: Section,
    services: Services,
    source: Source | None,
    options: PluginOptions,
) -> Plugin:
    """Checks the hooks of a module or object, and binds them to their arguments."""
    implementations = _implementations(target)
    constants = {
        "gateway": Gateway(name, services),
        "settings": section.settings(name, getattr(target, "Settings", None)),
    }
    if isinstance(source, FileSource):
        _check_nothing_is_left_off(source, target, {hook for hook, _ in implementations})
    if not isinstance(source, InstalledSource):
        for _, impl in implementations:
            if typo := typos.find(impl.function, constants["settings"]):
                raise PluginError(typo)
    hooks = [
        Hook(hook, _bind(hook, impl, constants), impl.function, impl.trylast - impl.tryfirst)
        for hook, impl in implementations
    ]
    return Plugin(name, target, source, options, hooks)


def _check_nothing_is_left_off(source: FileSource, module: object, hooks: set[str]) -> None:
    """A policy that loads and never runs lets everything through."""
    for kind in vars(module).values():
        if isinstance(kind, type) and str(kind.__module__).startswith(MODULE_PREFIX):
            marked = [n for n, value in vars(kind).items() if hasattr(value, _MARK)]
            unused = [name for name in marked if specs.ALIASES.get(name, name) not in hooks]
            if any(name.lower().endswith("ingest") for name in unused):
                names = [*unused, *(vars(kind).keys() & {"Settings"})]
                fix = f"policy = {kind.__name__}()" + "".join(f"; {n} = policy.{n}" for n in names)
                raise _at(vars(kind)[unused[0]], f"a file's hooks must be at its top level: {fix}")
    if not hooks and source.name in {hidden.name for hidden in sources.installed()}:
        raise PluginError(f"{source.origin}: it has no hooks, and would hide {source.name}")


def describe(error: BaseException, source: Source | None) -> str:
    """The error, at the last line of the plugin's own code that it passed through."""
    what = traceback.format_exception_only(error)[-1].strip()
    if type(error).__module__.startswith(("tidegate.", MODULE_PREFIX)):
        what = what.removeprefix(f"{type(error).__module__}.")
    if isinstance(error, SyntaxError) and error.lineno:
        return f"{error.filename}:{error.lineno}: {type(error).__name__}: {error.msg}"
    frames = traceback.extract_tb(error.__traceback__)
    if isinstance(source, FileSource):
        frames[:] = [frame for frame in frames if frame.filename.startswith(source.origin)]
    place = f"{frames[-1].filename}:{frames[-1].lineno}" if frames else source and source.origin
    return f"{place}: {what}"


class _Manager(pluggy.PluginManager):
    """Notes each implementation and its hook before pluggy registers it, to word errors well."""

    def __init__(self) -> None:
        super().__init__(specs.PROJECT)
        self.add_hookspecs(specs)

    def parse_hookimpl_opts(self, plugin: object, name: str) -> pluggy.HookimplOpts | None:
        options = super().parse_hookimpl_opts(plugin, name)
        if options is None:
            if name in ("before_ingest", "after_ingest", "resolve_entitlements", *specs.ALIASES):
                raise _at(getattr(plugin, name), f"{name} needs the @hookimpl decorator")
            return None
        function, hook = getattr(plugin, name), options.get("specname") or name
        hook = specs.ALIASES.get(hook, hook)
        if hook not in _HOOKS:
            raise _at(function, f"there is no hook {hook}; {suggest(hook, _HOOKS)}")
        _check_signature(function, hook)
        if options.get("wrapper") or options.get("hookwrapper"):
            raise _at(function, "hook wrappers are not supported")
        return {**options, "specname": hook}


def _implementations(target: object) -> list[tuple[str, pluggy.HookImpl]]:
    manager = _Manager()
    manager.register(target)
    # A function that has both of a hook's names runs once.
    found = {
        (hook, impl.function): (hook, impl)
        for hook in _HOOKS
        for impl in getattr(manager.hook, hook).get_hookimpls()
    }
    return list(found.values())


def _check_signature(function: Callable[..., object], hook: str) -> None:
    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        raise _at(function, f"{hook} must not yield: its body would never run")
    known = list(inspect.signature(getattr(specs, hook)).parameters)
    arguments, code = _arguments(function, known), getattr(function, "__code__", None)
    passes_on = code and code.co_freevars and code.co_flags & inspect.CO_VARARGS
    if passes_on and hook.endswith("_ingest") and not (arguments or _is_wrapped(function)):
        raise _at(function, f"this decorator hides the arguments of {hook}; use functools.wraps")
    for argument in arguments:
        if argument not in known:
            raise _at(function, f"{hook} has no argument {argument}; {suggest(argument, known)}")


def _arguments(function: Callable[..., object], known: Iterable[str]) -> list[str]:
    """Those that the caller must or should supply."""
    return [
        name
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        and (parameter.default is parameter.empty or name in known)
    ]


def _is_wrapped(function: Callable[..., object]) -> bool:
    return hasattr(function, "__wrapped__")


def _at(function: Any, problem: str) -> PluginError:
    code = getattr(inspect.unwrap(function), "__code__", None)
    return PluginError(f"{code.co_filename}:{code.co_firstlineno}: {problem}" if code else problem)


def _bind(hook: str, impl: pluggy.HookImpl, constants: Mapping[str, object]) -> Callable[..., Any]:
    """A callable that takes the hook's per-call arguments by position, and nothing else."""
    function = impl.function
    known = list(inspect.signature(getattr(specs, hook)).parameters)
    per_call = tuple(name for name in known if name in _PER_CALL)
    wanted = _arguments(function, known)
    fixed = {name: constants[name] for name in wanted if name in constants}
    parameters = inspect.signature(function).parameters.values()
    if per_call and impl.argnames == (*per_call, *fixed) and len(fixed) == 1:
        return _with_last(function, len(per_call), *fixed.values())
    # A decorator's wrapper may have other names for the arguments, or none.
    by_name = not _is_wrapped(function) and all(p.kind != p.POSITIONAL_ONLY for p in parameters)
    if impl.argnames[: len(per_call)] == per_call and (by_name or not fixed):
        return partial(function, **fixed) if fixed else function
    leading = takewhile(lambda p: p.name in wanted and p.kind != p.KEYWORD_ONLY, parameters)
    placed = [parameter.name for parameter in leading]
    named = wanted[len(placed) :]

    def call(*values: object) -> object:
        given = dict(zip(per_call, values, strict=True), **fixed)
        return function(*[given[name] for name in placed], **{name: given[name] for name in named})

    return call


def _with_last(function: Callable[..., Any], before: int, last: object) -> Callable[..., Any]:
    """The core hooks' form. `partial` with a keyword would add 3% to a request's CPU."""
    if before == 1:
        return lambda first: function(first, last)
    return lambda first, second: function(first, second, last)


def misspelt(name: str, candidates: Iterable[str]) -> str | None:
    return next(iter(difflib.get_close_matches(name, list(candidates), n=1, cutoff=0.75)), None)
