"""Fails if modules with the same parent import each other in a circle, at any depth of a crate.

A module counts together with all that it contains. What it takes from a module around it, such as
the type whose methods it defines, is no part of a circle.
"""

import graphlib
import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parents[1]
Module = tuple[str, ...]
USE = r"\buse ([\w\s:{},*]+);"
FOR_TESTS = r"#\[cfg\((?:all\()?test\b.*\]"


def expand(tree: str) -> Iterator[tuple[str, list[str]]]:
    """Each path in a use tree, after the name that it is given."""
    outer: list[list[str]] = [[]]
    path: list[str] = []
    for token in re.findall(r"\w+|[{},*]", f"{tree},"):
        if token == "{":
            outer.append(outer[-1] + path)
        elif token not in ",}":
            path.append(token)
            continue
        elif path:
            whole = outer[-1] + path
            yield whole[-1], whole[:-2] if "as" in whole else whole
        if token == "}":
            outer.pop()
        path = []


class Crate:
    """The modules under a folder, with the paths that each one names."""

    def __init__(self, source: Path) -> None:
        self.imports: dict[Module, dict[str, list[str]]] = {}
        self.paths: dict[Module, list[list[str]]] = {}
        self.read(source / "lib.rs", ())

    def read(self, file: Path, module: Module) -> None:
        """Adds a module and those that it declares, without what only tests have."""
        text = re.split(rf"{FOR_TESTS}\s*mod \w+ \{{", file.read_text())[0]
        code = re.sub(rf"//.*|{FOR_TESTS}[^;{{]*;", "", text)
        named = [pair for tree in re.findall(USE, code) for pair in expand(tree)]
        inline = re.findall(r"\w+(?:::\w+)+", re.sub(USE, "", code))
        self.imports[module] = dict(named)
        self.paths[module] = [path for _, path in named] + [path.split("::") for path in inline]
        folder = file.with_suffix("") if module else file.parent
        for name in re.findall(r"\bmod (\w+);", code):
            self.read(folder / f"{name}.rs", (*module, name))

    def home(self, module: Module, path: list[str]) -> Module | None:
        """The module that defines what `path` names in `module`, or None for another crate's."""
        for at, name in enumerate(path):
            if name == "crate":
                module = ()
            elif name == "super":
                module = module[:-1]
            elif (*module, name) in self.paths:
                module = (*module, name)
            elif (imported := self.imports[module].get(name)) and imported[0] != name:
                return self.home(module, imported + path[at + 1 :])
            elif name != "self":
                return module if at else None
        return module

    def graph(self) -> dict[Module, set[Module]]:
        """For each module, the siblings that it or anything in it uses."""
        graph = defaultdict(set)
        for user, paths in self.paths.items():
            for used in filter(None, (self.home(user, path) for path in paths)):
                for depth, (ours, theirs) in enumerate(zip(user, used, strict=False), start=1):
                    if ours != theirs:
                        graph[user[:depth]].add(used[:depth])
                        break
        return graph


def circles(source: Path) -> Iterator[list[Module]]:
    graph = Crate(source).graph()
    while True:
        try:
            graphlib.TopologicalSorter(graph).prepare()
            return
        except graphlib.CycleError as error:
            circle = error.args[1]
            yield circle
            # Without one of its imports, the next circle can be found.
            graph[circle[1]].remove(circle[0])


if __name__ == "__main__":
    found = [
        f"{library.parents[1].name}: a circle of imports: "
        + " <- ".join("::".join(module) for module in circle)
        for library in sorted(ROOT.glob("*/src/lib.rs"))
        for circle in circles(library.parent)
    ]
    sys.exit("\n".join(found) or None)
