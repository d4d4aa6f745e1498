#!/usr/bin/env python3
"""Reports Rust modules that import each other in a circle, and exits 1 if there are any.

A file depends on another if it names an item that the other defines, in a `use` declaration or in
a path that starts with `crate`, `super`, `self` or a child module. Re-exports are followed to the
definition. A `pub use` or `mod` line is no dependency, and `#[cfg(test)]` items are left out.
Method calls are not resolved, so an `impl` block counts only through the names that it uses.

Usage: module_cycles.py [CRATE_FOLDER...]. The default is every crate but integration-tests.
"""

import re
import sys
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

Names = tuple[str, ...]
Graph = dict[Path, dict[Path, set[str]]]

TOKEN = re.compile(
    r"""(?P<skip> //[^\n]* | /\*.*?\*/ | b?r(?P<hashes>\#*)".*?"(?P=hashes)
                | "(?:\\.|[^"\\])*" | '(?:\\.[^']*|[^'\\])' )
        | :: | \w+ | \S""",
    re.VERBOSE | re.DOTALL,
)
TEST_ONLY = ["#", "[", "cfg", "(", "test", ")", "]"]
DEFINES = {"struct", "enum", "trait", "type", "fn", "const", "static"}


@dataclass
class Module:
    """What one module defines, imports and mentions."""

    file: Path
    parent: "Module | None"
    children: dict[str, "Module"] = field(default_factory=dict)
    items: set[str] = field(default_factory=set)
    imports: dict[str, Names] = field(default_factory=dict)
    globs: list[Names] = field(default_factory=list)
    mentions: list[Names] = field(default_factory=list)
    words: set[str] = field(default_factory=set)


def tokenize(file: Path) -> list[str]:
    """Splits a file into tokens, without comments and literals."""
    return [m[0] for m in TOKEN.finditer(file.read_text(encoding="utf-8")) if not m["skip"]]


def item_end(tokens: list[str], start: int) -> int:
    """Finds the index after the item that begins at `start`."""
    depth = 0
    for at in range(start, len(tokens)):
        depth += (tokens[at] in "([{") - (tokens[at] in ")]}")
        if depth < 0:
            return at
        if depth == 0 and tokens[at] in ";}":
            return at + 1
    return len(tokens)


def use_tree(tokens: list[str]) -> Iterator[tuple[str, Names]]:
    """Flattens a `use` declaration into pairs of the bound name and its path."""
    prefixes: list[Names] = [()]
    path: Names = ()
    alias = None
    for before, token in zip(["use", *tokens], tokens, strict=False):
        if token == "{":
            prefixes.append(prefixes[-1] + path)
            path = ()
        elif token in ",};":
            if path:
                full = prefixes[-1] + (() if path == ("self",) else path)
                yield alias or full[-1], full
            path, alias = (), None
            if token == "}":
                prefixes.pop()
        elif before == "as":
            alias = token
        elif token not in ("::", "as"):
            path += (token,)


def parse(module: Module, tokens: list[str], folder: Path) -> None:
    """Fills in `module` from its tokens, and loads its child modules from `folder`."""
    at = depth = 0
    while at < len(tokens):
        token = tokens[at]
        if tokens[at : at + len(TEST_ONLY)] == TEST_ONLY:
            at = item_end(tokens, at)
        elif token == "mod":
            name, end = tokens[at + 1], item_end(tokens, at)
            if tokens[at + 2] == "{":
                child, body = Module(module.file, module), tokens[at + 3 : end - 1]
            else:
                file = folder / f"{name}.rs"
                child = Module(file if file.exists() else folder / name / "mod.rs", module)
                body = tokenize(child.file)
            module.children[name] = child
            parse(child, body, folder / name)
            at = end
        elif token == "use" and tokens[at + 1] != "<":
            end = tokens.index(";", at) + 1
            is_reexport = at > 0 and tokens[at - 1] in ("pub", ")")
            for name, path in use_tree(tokens[at + 1 : end]):
                if name == "*":
                    module.globs.append(path[:-1])
                else:
                    module.imports[name] = path
                    if not is_reexport:
                        module.mentions.append(path)
            at = end
        else:
            depth += (token == "{") - (token == "}")
            if depth == 0 and token in DEFINES:
                module.items.add(tokens[at + 1])
            path = (token,)
            while tokens[at + 1 : at + 2] == ["::"] and tokens[at + 2].isidentifier():
                at += 2
                path += (tokens[at],)
            if len(path) > 1:
                module.mentions.append(path)
            if token[0].isupper() or (tokens[at + 1 : at + 2] == ["("] and tokens[at - 1] != "."):
                module.words.add(token)
            at += 1


def resolve(module: Module, path: Names, hops: int = 0) -> tuple[Module, bool] | None:
    """Finds the module that `path` leads to, and whether it names an item there."""
    if not path:
        return module, False
    if hops > 8:
        return None
    head, rest = path[0], path[1:]
    if head == "self":
        return resolve(module, rest, hops)
    if head in ("crate", "super"):
        if module.parent is None:
            return resolve(module, rest, hops)
        return resolve(module.parent, path if head == "crate" else rest, hops)
    if head in module.children:
        return resolve(module.children[head], rest, hops)
    if head in module.items:
        return module, True
    if head in module.imports:
        return resolve(module, module.imports[head] + rest, hops + 1)
    for glob in module.globs:
        if glob[0] != head and (found := resolve(module, glob + path, hops + 4)):
            return found
    return None


def add_edges(module: Module, graph: Graph) -> None:
    """Adds the dependencies of `module` and of its descendants."""
    for path in module.mentions + [(word,) for word in module.words]:
        found = resolve(module, path)
        if found and found[1] and found[0].file != module.file:
            graph.setdefault(module.file, {}).setdefault(found[0].file, set()).add(path[-1])
    for child in module.children.values():
        add_edges(child, graph)


def reachable(graph: Graph, start: Path) -> set[Path]:
    """Finds the files that `start` depends on, directly or through others."""
    seen: set[Path] = set()
    pending = [start]
    while pending:
        fresh = graph.get(pending.pop(), {}).keys() - seen
        seen |= fresh
        pending += fresh
    return seen


def circles(graph: Graph) -> list[list[Path]]:
    """Finds each group of files in which every file depends on every other."""
    reach = {file: reachable(graph, file) for file in graph}
    groups = {frozenset(b for b in reach[a] if a in reach.get(b, ())) for a in graph}
    return sorted(sorted(group) for group in groups if group)


def main() -> int:
    """Prints each circle with the names that form it."""
    members = tomllib.loads((ROOT / "Cargo.toml").read_text())["workspace"]["members"]
    graph: Graph = {}
    for crate in sys.argv[1:] or [name for name in members if name != "integration-tests"]:
        roots = [ROOT / crate / "src" / name for name in ("lib.rs", "main.rs")]
        if not any(root.exists() for root in roots):
            sys.exit(f"{crate} has neither src/lib.rs nor src/main.rs")
        for root in filter(Path.exists, roots):
            module = Module(root, None)
            parse(module, tokenize(root), root.parent)
            add_edges(module, graph)
    found = circles(graph)
    for group in found:
        print(f"{len(group)} modules import each other in a circle:")
        for file in group:
            for target in sorted(graph[file].keys() & set(group)):
                names = ", ".join(sorted(graph[file][target]))
                print(f"  {file.relative_to(ROOT)} -> {target.relative_to(ROOT)} ({names})")
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
