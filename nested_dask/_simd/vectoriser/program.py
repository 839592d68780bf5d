"""Reads one optimised scalar function from LLVM's text into blocks of instructions."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

CASTS = frozenset(
    {"trunc", "zext", "sext", "fptrunc", "fpext", "fptoui", "fptosi", "uitofp", "sitofp"}
    | {"ptrtoint", "inttoptr", "bitcast"}
)
DIVISIONS = frozenset({"sdiv", "udiv", "srem", "urem"})
BINARY = DIVISIONS | {"add", "sub", "mul", "shl", "lshr", "ashr", "and", "or", "xor"}
BINARY |= {"fadd", "fsub", "fmul", "fdiv", "frem"}

_NAME = r'(?:"[^"]*"|[-\w.$]+)'
# Promises that let LLVM assume things of a value. They need not hold in an idle lane.
_PROMISES = re.compile(
    r"(?<![%@.\w])(?:inbounds|nuw|nsw|nusw|exact|disjoint|nneg|samesign|noundef|nonnull|noalias"
    r"|tail|notail|fastcc|fast|nnan|ninf|nsz|arcp|contract|afn|reassoc|signext|zeroext|readonly"
    r"|writeonly|align \d+|(?:dereferenceable\w*|range|nofpclass|captures)\([^)]*\)) "
    r"|, align \d+|, !.*| #\d+| *;.*"
)


class NotVectorisableError(Exception):
    """The text continues a sentence that starts with the function's name."""


class Operand(NamedTuple):
    kind: str
    name: str


@dataclass(frozen=True)
class Instruction:
    """``detail`` is a comparison's predicate, a call's function, or a type in memory.

    ``labels`` are the targets of a branch, or where each operand of a phi comes from.
    """

    result: str
    opcode: str
    kind: str
    operands: tuple[Operand, ...] = ()
    detail: str = ""
    labels: tuple[str, ...] = ()


@dataclass
class Block:
    phis: list[Instruction] = field(default_factory=list)
    body: list[Instruction] = field(default_factory=list)
    condition: Operand | None = None
    targets: tuple[str, ...] = ()


def read_function(module: str, name: str) -> dict[str, Block]:
    """Return the blocks that can go on to return, by label, with the entry first.

    A branch to any other label stands for an exception.
    """
    found = re.search(rf"^define [^\n]*@{re.escape(name)}\(.*?\n(.*?)^}}", module, re.M | re.S)
    assert found is not None
    lines: dict[str, list[str]] = {}
    for line in filter(None, _plain(found[1]).splitlines()):
        if line.endswith(":"):
            current = lines.setdefault(line[:-1], [])
        else:
            current.append(line.strip())
    return {label: _block(lines[label]) for label in _returning(lines)}


def _plain(text: str) -> str:
    """Give every value and label a simple name, and drop all but the instructions' meaning."""
    names = {argument: argument for argument in ("a.0", "a.1", "a.2")}

    def rename(match: re.Match[str]) -> str:
        return "%" + names.setdefault(match[1] or match[2], f"v{len(names)}")

    return _PROMISES.sub("", re.sub(rf"%({_NAME})|^({_NAME})(?=:)", rename, text, flags=re.M))


def _targets(line: str) -> tuple[str, ...]:
    return tuple(re.findall(r"label (%\w+)", line))


def _returning(lines: dict[str, list[str]]) -> list[str]:
    targets = {label: _targets(block[-1]) for label, block in lines.items()}
    live: set[str] = set()
    found = {label for label, block in lines.items() if block[-1].startswith("ret ")}
    while found:
        live |= found
        found = {label for label in lines.keys() - live if live.intersection(targets[label])}
    return [label for label in lines if label in live]


def _block(lines: list[str]) -> Block:
    *body, last = lines
    block = Block(targets=_targets(last))
    if not last.startswith(("br ", "ret ")):
        raise NotVectorisableError("has a kind of branch with no vector form")
    if len(block.targets) == 2:
        block.condition = _operands(last.removeprefix("br "))[0]
    for instruction in map(_instruction, body):
        (block.phis if instruction.opcode == "phi" else block.body).append(instruction)
    return block


def _split(text: str) -> list[str]:
    """Split at the commas that are outside all brackets."""
    parts, depth, start = [], 0, 0
    for place, character in enumerate(text):
        depth += (character in "([{<") - (character in ")]}>")
        if character == "," and depth == 0:
            parts.append(text[start:place].strip())
            start = place + 1
    return [*parts, text[start:].strip()] if text else []


def _operand(text: str) -> Operand:
    kind, _, name = text.partition(" ")
    return Operand(kind, name)


def _operands(text: str) -> tuple[Operand, ...]:
    return tuple(map(_operand, _split(text)))


def _instruction(line: str) -> Instruction:
    result, _, text = line.rpartition(" = ")
    opcode, _, rest = text.partition(" ")
    if opcode == "phi":
        kind, _, rest = rest.partition(" ")
        pairs = [_split(pair[1:-1]) for pair in _split(rest)]
        if all(len(pair) == 2 for pair in pairs):
            operands = tuple(Operand(kind, name) for name, _ in pairs)
            return Instruction(result, opcode, kind, operands, labels=tuple(p[1] for p in pairs))
    if opcode in BINARY or opcode in ("icmp", "fcmp"):
        predicate, rest = ("", rest) if opcode in BINARY else rest.split(" ", 1)
        left, right = _split(rest)
        first = _operand(left)
        kind = "i1" if predicate else first.kind
        return Instruction(result, opcode, kind, (first, Operand(first.kind, right)), predicate)
    if opcode in CASTS:
        source, _, kind = rest.rpartition(" to ")
        return Instruction(result, opcode, kind, _operands(source))
    if opcode in ("select", "fneg", "freeze", "store"):
        operands = _operands(rest)
        return Instruction(result, opcode, operands[-1].kind, operands)
    if opcode in ("load", "getelementptr", "alloca"):
        layout, *others = _split(rest)
        kind = layout if opcode == "load" else "ptr"
        return Instruction(result, opcode, kind, tuple(map(_operand, others)), layout)
    if opcode == "call" and (call := re.fullmatch(rf"(\w+) @({_NAME})\((.*)\)(?: \[.*)?", rest)):
        return Instruction(result, opcode, call[1], _operands(call[3]), call[2])
    if opcode == "call" and "mul.with.overflow" in rest:  # Numba's check of an array's size.
        raise NotVectorisableError("makes an array whose length is not a constant")
    if opcode == "call":
        raise NotVectorisableError("calls foreign code, or a function with several results")
    raise NotVectorisableError(f"needs an operation with no vector form (LLVM's {opcode})")
