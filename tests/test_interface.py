"""The direction of imports, and what importing leaves alone."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import botorch_lfi as lfi

PACKAGE = Path(lfi.__file__).parent
LAYERS = """data inputs numerics prior distances metrics quadrature synthetic sampling measurement
models thresholds gp diagnostics storage run posteriors acquisition design routes loading study
commands problems plots __main__"""


@pytest.mark.slow
def test_no_file_reaches_into_anothers_underscored_members():
    foreign = {
        "_asdict",
        "_exit",
        "_replace",
        "_MAX_MEMORY_LEAK_SIZE",
        "_current_frames",
        "_validate_args",
        "_memoize_cache",
        "_original_train_inputs",
        "_unbroadcasted_scale_tril",
    }
    for path in PACKAGE.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        uses = [node for node in nodes if isinstance(node, ast.Attribute)]
        own |= {node.attr for node in uses if ast.unparse(node.value) in ("self", "super()")}
        private = {node.attr for node in uses if re.fullmatch("_[a-zA-Z].*", node.attr)}
        assert private <= own | foreign, path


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
        return LAYERS.split().index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))

    graph = {
        path: set(imports(path))
        for path in PACKAGE.rglob("*.py")
        if path.parent != PACKAGE or path.stem != "__init__"
    }
    assert sum(map(len, graph.values())) > 200
    assert [(a, b) for a, used in graph.items() for b in used if rank(b) > rank(a)] == []
    graphlib.TopologicalSorter(graph).prepare()  # It raises on a cycle.


@pytest.mark.slow
def test_importing_and_running_change_no_global_setting_and_warn_of_nothing():
    script = """
import logging, random, warnings
with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # What these say of each other as they load is not ours.
    import botorch, gpytorch, numpy, pyro, torch

def settings():
    flags = [value.on() for value in vars(gpytorch.settings).values() if hasattr(value, "on")]
    states = torch.get_rng_state().tolist(), numpy.random.get_state()[1].tolist(), random.getstate()
    torch_flags = torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()
    return flags, states, torch_flags, numpy.geterr(), logging.root.level, logging.root.handlers[:]

before = settings()
warnings.simplefilter("error")
import botorch_lfi as lfi
[getattr(lfi, name) for name in lfi.__all__]
for method in lfi.SyntheticLikelihood([0.0], 10), lfi.Discrepancy([0.0]), lfi.Summaries([0.0]):
    study = lfi.Study([(-2, 2)], method, seed=0)
    study.run(lambda theta, rng: rng.normal(theta, 0.3), 30, progress=False).summary()
assert settings() == before
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
