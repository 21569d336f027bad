"""No package reads another's underscore names. `make lint` holds the direction of imports."""

import ast
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
NAMED_TUPLE = {"_replace", "_asdict", "_fields", "_make"}


def private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLE


def defined(tree):
    for node in ast.walk(tree):
        match node:
            case (
                ast.FunctionDef(name=name)
                | ast.AsyncFunctionDef(name=name)
                | ast.ClassDef(name=name)
            ):
                yield name
            case ast.Name(id=name, ctx=ast.Store()):
                yield name
            case ast.Attribute(value=ast.Name(id="self"), attr=name, ctx=ast.Store()):
                yield name


def foreign_names(sources):
    """From {(package, file): code}, each use of an underscore name of another package."""
    trees, owners = {key: ast.parse(code) for key, code in sources.items()}, defaultdict(set)
    for (package, _), tree in trees.items():
        for name in defined(tree):
            owners[name].add(package)
    for (package, file), tree in trees.items():
        for node in ast.walk(tree):
            match node:
                case (
                    ast.Attribute(attr=name)
                    | ast.Call(func=ast.Name(id="getattr"), args=[_, ast.Constant(value=name), *_])
                ):
                    if private(name) and owners[name] and package not in owners[name]:
                        yield f"{file}:{node.lineno} {name}"
                case ast.Import(names=names) | ast.ImportFrom(names=names):
                    for alias in names:
                        path = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                        if (
                            path[0] == "ddmpc"
                            and path[1:2] != [package]
                            and any(map(private, path))
                        ):
                            yield f"{file}:{node.lineno} {'.'.join(path)}"


def test_no_package_reads_anothers_underscore_names():
    folders = [ROOT / "controllers", ROOT / "envs", ROOT / "examples", ROOT / "benchmarks"]
    folders += [path for path in (ROOT / "ddmpc").iterdir() if not path.is_symlink()]
    sources = {
        (folder.stem, str(file.relative_to(ROOT))): file.read_text("utf-8")
        for folder in folders
        for file in ([folder] if folder.suffix == ".py" else folder.rglob("*.py"))
    }
    assert not "\n".join(foreign_names(sources))


def test_such_a_read_would_be_noticed():
    owner = "class A:\n  def _hook(self): self._state = 1"
    reader = "a._state; self._hook(); getattr(a, '_state'); from ddmpc.one._inner import name"
    assert len(list(foreign_names({("one", "a"): owner, ("two", "b"): reader}))) == 4
    assert not list(foreign_names({("one", "a"): owner, ("one", "b"): reader}))
