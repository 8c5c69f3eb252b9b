"""Fails if the top-level modules of a crate import each other in a circle."""

import graphlib
import re
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def roots(text):
    """The first name of each path in the use tree at the start of `text`."""
    if not text.startswith("{"):
        return re.findall(r"^\w+", text)
    names = []
    depth = 0
    for token in re.finditer(r"([{,])\s*(\w*)|}", text):
        depth += (token[1] == "{") - (token[0] == "}")
        if depth == 0:
            break
        if depth == 1 and token[2]:
            names.append(token[2])
    return names


def imports(source):
    """For each module under `source`, the others that it names."""
    root = (source / "lib.rs").read_text()
    homes = {module: module for module in re.findall(r"mod (\w+);", root)}
    for module, names in re.findall(r"pub use (\w+)::([^;]+);", root):
        if module in homes:
            homes = dict.fromkeys(re.findall(r"\w+", names), module) | homes
    graph = {}
    for path in source.rglob("*.rs"):
        module = path.relative_to(source).parts[0].removesuffix(".rs")
        code = re.sub(r"//.*", "", path.read_text().split("#[cfg(test)]")[0])
        used = {name for rest in re.split(r"(?<!\w)crate::", code)[1:] for name in roots(rest)}
        graph.setdefault(module, set()).update({homes.get(name) for name in used} - {module, None})
    return graph


for library in sorted(ROOT.glob("*/src/lib.rs")):
    try:
        graphlib.TopologicalSorter(imports(library.parent)).prepare()
    except graphlib.CycleError as error:
        sys.exit(f"{library.parents[1].name}: a circle of imports: {' <- '.join(error.args[1])}")
