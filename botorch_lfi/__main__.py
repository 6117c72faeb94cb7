"""The command line: the demo, and the commands `status`, `ask`, `tell` and `summary`."""

from __future__ import annotations

import argparse
import importlib
import re
import runpy
import sys
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import botorch_lfi as lfi

from .data import shown
from .storage.journal import protect_journal

if TYPE_CHECKING:  # `main` imports torch, once it can keep that quiet.
    from .commands.exchange import Exchange
    from .posteriors.posterior import Posterior
    from .problems import Problem

LEFT_OUT = 3  # The exit status of a `tell` that left out some rows. Errors have 1, and usage 2.


def parser() -> argparse.ArgumentParser:
    """The demo's command line."""
    parser = argparse.ArgumentParser(
        prog="python -m botorch_lfi",
        description="Infers a problem's posterior, and prints it beside the reference.",
        epilog="To report on a run of your own, use: python -m botorch_lfi status JOURNAL. To "
        "drive one through CSV files, use ask, tell and summary; each has its own --help.",
    )
    add, names = parser.add_argument, lfi.problems.names()
    add("problem", choices=names, metavar="problem", help=f"one of: {', '.join(names)}")
    add("--budget", type=int, help="evaluations in all (default: the problem's own)")
    add("--q", type=int, default=5, help="points in a batch (default: 5)")
    add("--workers", type=int, default=1, help="local processes (default: 1)")
    add("--seed", type=int, default=0, help="fixes the run (default: 0)")
    add("--journal", metavar="PATH", help="keep the run in this file, or carry on from it")
    add("--plot", metavar="PATH", help="save the corner plot, as in posterior.png")
    add("--device", help="where the models live, such as cuda")
    return parser


def main(arguments: Sequence[str] | None = None) -> None:
    """Runs one of the commands, or else the demo."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    if words[:1] != ["status"]:  # That needs no torch.
        with warnings.catch_warnings():  # What our dependencies say of each other is of no use.
            warnings.simplefilter("ignore", FutureWarning)
            importlib.import_module("botorch_lfi.study.study")
    commands = {"status": _status, "ask": _ask, "tell": _tell, "summary": _summary}
    if words and words[0] in commands:
        commands[words[0]](words[1:])
    else:
        _demo(words)


@contextmanager
def _reporting(command: argparse.ArgumentParser) -> Iterator[None]:
    try:
        yield
    except (ValueError, RuntimeError, OSError, ImportError) as error:
        command.exit(1, f"error: {error}\n")


def _on_study(name: str, description: str) -> argparse.ArgumentParser:
    command = argparse.ArgumentParser(prog=f"python -m botorch_lfi {name}", description=description)
    command.add_argument("study", help="your file that builds the Study: FILE.py, or FILE.py:NAME")
    return command


def _exchange(source: str) -> Exchange:
    """For the study of `file.py` or `file.py:name`, which is run, though not as `__main__`."""
    from .commands.exchange import Exchange

    named = re.fullmatch(r"(.+):(\w+)", source)
    file, name = Path(named[1] if named else source).expanduser(), named and named[2]
    if not file.is_file() or file.suffix in (".csv", ".jsonl"):
        raise ValueError(f"{file} is no Python file. Pass the one that builds the Study.")
    sys.path.insert(0, str(file.resolve().parent))  # As for a script: it may import its neighbours.
    try:
        variables = runpy.run_path(str(file), run_name="__study__")
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(file)]
        where = f", at line {frames[-1].lineno}," if frames else ""
        raise RuntimeError(f"{file}{where} raised {type(error).__name__}: {error}") from error
    studies = {key: value for key, value in variables.items() if isinstance(value, lfi.Study)}
    if not studies:
        raise ValueError(
            f"{file} has no Study. Write study = lfi.Study(...) at its top level, outside any "
            'function and any `if __name__ == "__main__"`.'
        )
    if name not in studies and (name or len(set(studies.values())) > 1):
        raise ValueError(
            f"{file} has the studies {shown(list(studies))}. Name one, as in {file}:{min(studies)}."
        )
    return Exchange(studies[name or next(iter(studies))])


def _ask(arguments: Sequence[str]) -> None:
    command = _on_study("ask", "Writes the next batch, with an id and a seed for each simulation.")
    command.add_argument("batch", type=Path, help="the CSV file to write")
    command.add_argument("--budget", type=int, help="stop at so many evaluations, pending or not")
    add = command.add_mutually_exclusive_group().add_argument
    add("--q", type=int, default=5, help="new points (default: 5)")
    add("--pending", action="store_true", help="write the points that await a result, and no new")
    add("--retry", action="store_true", help="write the failed points again, and no new")
    options = command.parse_args(arguments)
    if options.q < 1:
        command.error(f"--q is {options.q}. Pass 1 or more.")
    with _reporting(command):
        exchange, file = _exchange(options.study), options.batch.expanduser()
        with (study := exchange.study).journal.writing():
            exchange.require_replaceable(file)
            first = 0 if options.pending else study.ledger.next_id
            if options.retry:
                study.retry()
            elif not options.pending:
                exchange.propose(options.q, options.budget)
            print(f"Rows written to {file}: {exchange.write(file, first)}.")
        print(f"Columns to tell: {', '.join([*exchange.keys, *exchange.outputs])}.")
        print(f"{study.journal.path}: {study}")


def _tell(arguments: Sequence[str]) -> None:
    command = _on_study("tell", "Records results and failures. Rows that it has are skipped.")
    command.add_argument("results", nargs="+", type=Path, help="CSV files, or folders of them")
    options = command.parse_args(arguments)
    with _reporting(command):
        exchange = _exchange(options.study)
        counts, problems = exchange.counts, exchange.problems
        for path in map(Path.expanduser, options.results):
            for file in sorted(path.glob("[!.]*.[cCtT][sS][vV]")) if path.is_dir() else [path]:
                exchange.take(file)
        if not (counts.total() or problems):
            places = shown([str(path) for path in options.results])
            problems.append(f"{places}: There is nothing to read. Pass CSV files that have rows.")
        unended = f" Not yet ended: {counts['unended']}." * (counts["unended"] > 0)
        print(
            f"New results: {counts['results']}. New failures: {counts['failures']}. "
            f"Already known: {counts['known']}.{unended}"
        )
        print(f"{exchange.study.journal.path}: {exchange.study}", flush=True)
    if problems:
        command.exit(LEFT_OUT, "".join(f"left out: {problem}\n" for problem in problems))


def _summary(arguments: Sequence[str]) -> None:
    command = _on_study("summary", "Prints the posterior from all the results so far.")
    source = command.parse_args(arguments).study
    with _reporting(command):
        study = _exchange(source).study
        print(f"{study.journal.path}: {study}\n\n{study.posterior().summary()}")


def _status(arguments: Sequence[str]) -> None:
    command = argparse.ArgumentParser(
        prog="python -m botorch_lfi status",
        description="Reports on a study from its journal, even while the study runs.",
    )
    command.add_argument("journal", help="the file that the study was given as path=")
    path = command.parse_args(arguments).journal
    with _reporting(command):
        from .commands.status import status

        print(status(Path(path).expanduser()))


def _demo(arguments: Sequence[str]) -> None:
    from .inputs import optional

    command = parser()
    options = command.parse_args(arguments)
    problem, start = lfi.problems.load(options.problem), time.perf_counter()
    with _reporting(command):
        if options.plot:
            optional("matplotlib", "plot").use("agg")
        study = lfi.Study(
            problem.prior,
            problem.method(),
            seed=options.seed,
            path=options.journal,
            device=options.device,
        )
        if options.plot:
            _plot_file(options.plot)  # A refusal is to cost no simulation.
        posterior = study.run(
            problem.simulator,
            problem.budget if options.budget is None else options.budget,
            q=options.q,
            workers=options.workers,
            vectorized=study.method.repeats > 1,
        )
        _report(problem, study, posterior, start)  # First, in case the plot cannot be saved.
        if options.plot:
            posterior.plot().savefig(_plot_file(options.plot), dpi=120)


def _plot_file(name: str) -> Path:
    """The file that matplotlib would write for this name, unless it is a journal."""
    file = Path(name).expanduser()
    if not file.suffix:
        extension = importlib.import_module("matplotlib").rcParams["savefig.format"]
        file = Path(f"{str(file).rstrip('.')}.{extension}")
    protect_journal(file)
    return file


def _report(problem: Problem, study: lfi.Study, posterior: Posterior, start: float) -> None:
    summary, reference = posterior.summary(), problem.reference()
    distance = lfi.metrics.total_variation(posterior.sample(4000), reference)
    evaluations, seconds = len(study.X), time.perf_counter() - start
    simulations = evaluations * study.method.repeats
    print(
        f"\n{problem.name}: {evaluations} evaluations, {simulations} simulations, {seconds:.0f} s\n"
    )
    print(summary.beside(reference))
    floor = 0.03 if len(reference) > 1000 else 0.12  # Rejection ABC leaves few draws.
    print(f"\nTotal variation from the reference: {distance:.2f} (exact draws score about {floor})")


if __name__ == "__main__":
    main()
