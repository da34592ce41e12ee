"""The public surface of mcfusion, as plain data by which two releases can be compared."""

import inspect
from importlib import import_module

import typer

import mcfusion
from mcfusion.cli import app
from mcfusion.service.app import API_ROUTERS, _open
from mcfusion.service.routes.sites import operator_router, site_router
from mcfusion.service.settings import Settings

IMPORT_PATHS = [
    "mcfusion.api.fuse",
    "mcfusion.client.Client",
    "mcfusion.protocol.SubPosterior",
    "mcfusion.result.Result",
]


def surface():
    """For each part of the surface, a sorted list of facts. A later release may only add facts."""
    parts = {
        "exports": mcfusion.__all__,
        "python": [fact for path in IMPORT_PATHS for fact in _python(path)],
        "commands": _commands(),
        "routes": _routes(),
        "settings": Settings.model_fields,
        "job": _job_keys(mcfusion.Job.model_json_schema()),
    }
    return {name: sorted(set(facts)) for name, facts in parts.items()}


def _python(path):
    module, _, name = path.rpartition(".")
    value = getattr(import_module(module), name)
    assert value is getattr(mcfusion, name)
    yield path
    yield from _arguments(name, value)
    for member in dir(value) if inspect.isclass(value) else ():
        if not member.startswith("_") or member in ("__enter__", "_repr_html_"):
            yield f"{name}.{member}"
            yield from _arguments(f"{name}.{member}", getattr(value, member))


def _arguments(name, function):
    """Each one's position and default, and which are required, since a new one must not be."""
    if not callable(function):
        return
    arguments = inspect.signature(function).parameters.values()
    yield f"{name} requires {[one.name for one in arguments if one.default is one.empty]}"
    for position, one in enumerate(arguments):
        place = "by keyword" if one.kind is one.KEYWORD_ONLY else f"at {position}"
        default = "" if one.default is one.empty else f"={one.default!r}"
        yield f"{name}({one.name}{default}) {place}"


def _commands():
    group = typer.main.get_command(app)
    for name, command in {"mcfusion": group, **group.commands}.items():
        for option in command.params:
            yield from (f"{name} {flag}" for flag in [*option.opts, *option.secondary_opts])


def _routes():
    routers = (*API_ROUTERS, operator_router, site_router, _open)
    for route in (route for router in routers for route in router.routes):
        for method in route.methods:
            yield f"{method} {route.path}"
            for one in [*route.dependant.query_params, *route.dependant.header_params]:
                yield f"{method} {route.path} {one.alias}"


def _job_keys(schema):
    """Each key by its path, with the values of those that are a choice. Entries go by `kind`."""

    def walk(node, path):
        if "$ref" in node:
            node = schema["$defs"][node["$ref"].rpartition("/")[2]]
        keys = node.get("properties", {})
        if kind := keys.get("kind", {}).get("const"):
            path = f"{path}[{kind}]"
        for value in [*node.get("enum", []), *([node["const"]] if "const" in node else [])]:
            yield f"{path} = {value}"
        for key, child in keys.items():
            yield f"{path}.{key}"
            yield from walk(child, f"{path}.{key}")
        children = [node.get("items"), node.get("additionalProperties")]
        for child in [*children, *node.get("anyOf", []), *node.get("oneOf", [])]:
            if isinstance(child, dict):
                yield from walk(child, path)

    return walk(schema, "job")
