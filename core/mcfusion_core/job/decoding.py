"""From the bytes of a JSON or YAML document to plain values."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable

import yaml

from mcfusion_core.errors import InvalidInput
from mcfusion_core.limits import MAX_JOB_BYTES, MAX_YAML_NODES
from mcfusion_core.text import decode, quoted, shown, undecodable

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_INTEGER = re.compile(r"[-+]?[0-9]+(_[0-9]+)*")
_FLOAT = re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.(inf|nan)", re.IGNORECASE)
# libyaml is many times as fast as PyYAML's own parser, and comes with its wheels.
_QUICK_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
# Up to this many characters, PyYAML's own parser is quick enough.
_SHORT = 2**16
# libyaml's composer would overflow the C stack where Python raises an error.
_DEEPEST = 200


def decode_job(raw: bytes) -> object:
    """JSON or YAML, in any common encoding."""
    if len(raw) > MAX_JOB_BYTES:
        raise InvalidInput(
            f"the job is larger than {MAX_JOB_BYTES // 2**20} MiB, which is the limit; "
            "put its data in files"
        )
    try:
        text, _ = decode(raw)
        return _json_or_yaml(text.rstrip("\x1a"))
    except UnicodeDecodeError as error:
        raise InvalidInput(f"the job {undecodable(error)}; save it in UTF-8") from None
    except RecursionError:
        raise InvalidInput("the job is nested too deeply; remove the extra levels") from None
    except ValueError:
        raise InvalidInput("the job has a number with too many digits; shorten it") from None


def _json_or_yaml(text: str) -> object:
    try:
        return json.loads(text, object_pairs_hook=_mapping)
    except json.JSONDecodeError as error:
        fault = f"JSON at line {error.lineno}, column {error.colno} ({error.msg.lower()})"
    try:
        return _Yaml().value(_compose(text))
    except yaml.YAMLError as error:
        if not text.lstrip().startswith("{"):
            mark = getattr(error, "problem_mark", None)
            where = f" at line {mark.line + 1}, column {mark.column + 1}" if mark else ""
            problem = getattr(error, "problem", None) or "it holds a control character"
            fault = f"YAML{where} ({shown(problem, 120)})"
    raise InvalidInput(f"the job is not valid {fault}; correct it there")


def _compose(text: str) -> yaml.Node | None:
    try:
        _check_size(text)
        node: yaml.Node | None = yaml.compose(text, _QUICK_LOADER)
    except yaml.YAMLError:
        if len(text) > _SHORT:
            raise
        # It takes a few forms that libyaml does not, such as `{seed:}`, and explains errors better.
        node = yaml.compose(text, yaml.BaseLoader)
    return node


def _check_size(text: str) -> None:
    nodes = depth = 0
    for event in yaml.parse(text, _QUICK_LOADER):
        if isinstance(event, yaml.CollectionEndEvent):
            depth -= 1
        elif isinstance(event, yaml.NodeEvent):
            nodes += 1
            depth += isinstance(event, yaml.CollectionStartEvent)
            if depth > _DEEPEST:
                raise RecursionError
            if nodes > MAX_YAML_NODES:
                raise InvalidInput(
                    f"the job has more than {MAX_YAML_NODES:,} keys and values, which is the limit "
                    "for YAML; put its data in files, or write it as JSON"
                )


def _mapping(pairs: Iterable[tuple[str, object]]) -> dict[str, object]:
    mapping: dict[str, object] = {}
    for key, value in pairs:
        if key in mapping:
            raise InvalidInput(f"the key {quoted(key)} is given twice in one place; keep one")
        mapping[key] = value
    return mapping


class _Yaml:
    """Values by the rules of YAML 1.2. PyYAML's own would read `no` as false and `1e-3` as text."""

    def __init__(self) -> None:
        # Each use of an alias is charged in full, since a few lines can stand for billions.
        self.budget, self.seen = MAX_JOB_BYTES, set[yaml.Node]()

    def value(self, node: yaml.Node | None) -> object:
        if node is None:
            return None
        self._charge(node)
        if node.tag.rpartition(":")[2] not in ("str", "seq", "map"):
            raise InvalidInput(f"line {node.start_mark.line + 1} has a YAML tag; remove it")
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            return self._merged(node)
        return node.value if node.style else _scalar(node.value)

    def _charge(self, node: yaml.Node) -> None:
        if node in self.seen:
            self.budget -= 16 + len(node.value)
        self.seen.add(node)
        if self.budget < 0:
            raise InvalidInput("the job is too large once its aliases are expanded; use fewer")

    def _merged(self, node: yaml.MappingNode) -> dict[str, object]:
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise InvalidInput(f"the key at line {key.start_mark.line + 1} must be a name")
            self._charge(key)
        mapping = _mapping((key.value, self.value(value)) for key, value in node.value)
        bases = mapping.pop("<<", [])
        for base in bases if isinstance(bases, list) else [bases]:
            if not isinstance(base, dict):
                raise InvalidInput(f"`<<` near line {node.start_mark.line + 1} needs a mapping")
            mapping = base | mapping
        return mapping


def _scalar(text: str) -> object:
    if _INTEGER.fullmatch(text):
        return int(text)
    if _FLOAT.fullmatch(text):
        return float(text)
    if _NOT_FINITE.fullmatch(text):
        return float(text.replace(".", ""))
    return _WORDS.get(text.lower(), text)
