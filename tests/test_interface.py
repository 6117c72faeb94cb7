"""The public interface, the direction of imports, and what importing leaves alone."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import botorch_lfi as lfi
from botorch_lfi.posteriors.diagnostics import Check, Diagnostics
from botorch_lfi.posteriors.summary import Summary
from botorch_lfi.posteriors.uncertainty import Evidence, Uncertainty
from botorch_lfi.study.history import Batch
from botorch_lfi.study.results import Failure

PACKAGE, RECORD = Path(lfi.__file__).parent, Path(__file__).with_name("interface.txt")
RETURNED = Batch, Check, Diagnostics, Evidence, Failure, Summary, Uncertainty
LAYERS = """sampling models links thresholds gp posteriors acquisition design methods study problems
plots __main__"""


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    return re.sub(r"<(?:class '|function )?(?:[\w.]*\.)?(\w+)[^>]*>", r"\1", str(bare))


def describe(name, thing):
    if inspect.ismodule(thing):
        for member in sorted(thing.__all__):
            yield from describe(f"{name}.{member}", getattr(thing, member))
    elif inspect.isclass(thing) and issubclass(thing, Exception | tuple):
        yield name
    else:
        yield name + signature(thing)
    for member in sorted(dir(thing)) if inspect.isclass(thing) else ():
        owner = next(base for base in thing.__mro__ if member in vars(base))
        value = vars(owner)[member]
        if owner.__module__.startswith("botorch_lfi") and not member.startswith("_"):
            if inspect.isfunction(value):
                yield f"{name}.{member}{signature(value)}"
            elif isinstance(value, property):
                yield f"{name}.{member}"


def interface():
    returned = [line for kind in RETURNED for line in describe(kind.__name__, kind)]
    return [*describe("lfi", lfi), *returned]


def test_the_interface_is_as_recorded():
    """Add to the record with `python tests/test_interface.py`. Never take from it."""
    assert interface() == RECORD.read_text().splitlines()


def imports(path):
    """The files of the package that one imports by a relative name."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                options = base / f"{alias.name}.py", base.with_suffix(".py"), base / "__init__.py"
                yield next(option for option in options if option.exists())


def test_imports_run_one_way():
    def rank(path):
        part, layers = path.relative_to(PACKAGE).parts[0].removesuffix(".py"), LAYERS.split()
        return layers.index(part) if part in layers else -1

    graph = {path: set(imports(path)) for path in PACKAGE.rglob("*.py")}
    assert sum(map(len, graph.values())) > 200
    assert [(a, b) for a, used in graph.items() for b in used if rank(b) > rank(a)] == []
    graphlib.TopologicalSorter(graph).prepare()  # It raises on a cycle.


def test_importing_and_running_change_no_global_setting_and_warn_of_nothing():
    script = """
import logging, random, warnings
import botorch, gpytorch, numpy, pyro, torch

def settings():
    flags = [value.on() for value in vars(gpytorch.settings).values() if hasattr(value, "on")]
    states = torch.get_rng_state().tolist(), numpy.random.get_state()[1].tolist(), random.getstate()
    torch_flags = torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()
    return flags, states, torch_flags, numpy.geterr(), logging.root.level, logging.root.handlers[:]

before = settings()
import botorch_lfi as lfi
[getattr(lfi, name) for name in lfi.__all__]
warnings.simplefilter("error")
for method in lfi.SyntheticLikelihood([0.0], 10), lfi.Discrepancy([0.0]), lfi.Summaries([0.0]):
    study = lfi.Study([(-2, 2)], method, seed=0)
    study.run(lambda theta, rng: rng.normal(theta, 0.3), 30, progress=False).summary()
assert settings() == before
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


if __name__ == "__main__":
    RECORD.write_text("\n".join(interface()) + "\n")
