"""An external program as a simulator."""

from __future__ import annotations

import hashlib
import inspect
import os
import re
import shlex
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from ..data import shown
from ..storage.files import decoded, encoding_of
from .printed import read_numbers
from .processes import Mark, kill_trees

STDIN, STDOUT, STDERR = "lfi-stdin.txt", "lfi-stdout.txt", "lfi-stderr.txt"
SEEDS = 1, 2**31 - 1  # A C or Fortran integer holds these, and many generators refuse 0.
KEPT_BYTES = 2000  # Of the end of a failed call's error output, for its message.
HASHED_BYTES = 2**28  # A longer file is known by its size and its time.
SCRIPTS = {".py", ".r", ".jl", ".m", ".sh", ".pl", ".rb", ".js", ".jar"}
FORMAT = r"(?::([-+ <>^=#\d._]*[deEfFgG]))?"  # Those of Python's formats that suit a number.

PathLike = str | os.PathLike[str]


class ProgramError(RuntimeError):
    """A call of a program failed. `returncode` is its exit status, as in `subprocess`."""

    returncode = 0


class Program:
    """A simulator that runs a program, once for each call, in a new scratch folder.

    `{name}` in the arguments and templates stands for a parameter, and `{seed}` for a whole number
    that is new in each call. `{name:12.5e}` gives it a format. An array's elements are written with
    spaces between them. No shell is involved.

    A call fails if the program's exit status is not 0, or its output cannot be read. Its folder is
    then kept, and the failure's message has the folder and the end of the error output.

    Args:
        command: The program and its arguments. The program, a script and any `Path` are found from
            the present working directory; other text goes to the program as it is.
        inputs: Files to write into the folder, by name: each a template's text, the `Path` of a
            template, or bytes to be copied as they are.
        stdin: A template, in the same forms, for the standard input.
        output: The name of the file that holds the result; by default it is the standard output.
        parse: Turns the output's text into what the method needs. If it has an argument named
            `folder`, that gets the scratch folder. By default the output is read as JSON, a table,
            named lines or bare numbers, and matched to the observed data by any names.
        env: Templates for environment variables, which are added to those that it inherits.
        folder: Where the scratch folders are made; by default the system's temporary folder.

    Example:
        >>> import sys
        >>> program = Program([sys.executable, "-c", "print({a} + {b}, '1.5D+02')"])
        >>> program(a=1.0, b=2.0)
        array([  3., 150.])
    """

    def __init__(
        self,
        command: Sequence[PathLike | float],
        *,
        inputs: Mapping[str, PathLike | bytes] | None = None,
        stdin: PathLike | bytes | None = None,
        output: PathLike | None = None,
        parse: Callable[..., Any] | None = None,
        env: Mapping[str, Any] | None = None,
        folder: PathLike | None = None,
    ) -> None:
        if isinstance(command, str | bytes | os.PathLike) or not command:
            words = shlex.split(command) if isinstance(command, str) else ["./simulate", "{a}"]
            raise TypeError(f"command={command!r}. Pass a list of arguments, such as {words}.")
        if parse is not None and not callable(parse):
            raise TypeError(f"parse={parse!r:.60}. Pass a function of the output's text.")
        if inputs is not None and not isinstance(inputs, Mapping):
            raise TypeError(f"inputs={inputs!r:.60}. Pass a dict of file names and templates.")
        files = {**(inputs or {}), **({} if stdin is None else {STDIN: stdin})}
        self._inputs = {_within(name, "inputs"): _template(text) for name, text in files.items()}
        self._output = STDOUT if output is None else _within(output, "output")
        self._home, self._parse = Path.cwd(), parse
        self._command = [self._located(word, i == 0) for i, word in enumerate(command)]
        self._env = {str(name): str(value) for name, value in (env or {}).items()}
        self._folder = None if folder is None else Path(folder).expanduser().absolute()

    def __repr__(self) -> str:
        return f"Program({[os.fspath(word) for word in self._command]})"

    def __call__(self, /, *, rng: np.random.Generator | None = None, **parameters: Any) -> Any:
        """Runs it once, with the parameters by name. `seed` may be given too."""
        values = {"seed": int(np.random.default_rng(rng).integers(*SEEDS)), **parameters}
        command = [_fill(w, values) if isinstance(w, str) else os.fspath(w) for w in self._command]
        env = {name: _fill(text, values) for name, text in self._env.items()}
        files = {
            name: _fill(text, values).encode(encoding) if isinstance(text, str) else text
            for name, (text, encoding) in self._inputs.items()
        }
        if self._folder:
            self._folder.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="lfi-call-", dir=self._folder))
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        if status := _run(command, env, folder):
            how = f"the exit status {status}" if status > 0 else f"signal {-status}"
            raise self._failure(f"ended with {how}.", command, folder, status)
        try:
            result = self._read(folder)
        except Exception as error:
            what = f"gave an output on which parse= raised {error!r:.200}."
            if not (folder / self._output).exists():
                what = f"wrote no file {self._output!r}."
            elif self._parse is None:
                what = f"gave an output that cannot be read without parse=. {error}"
            raise self._failure(what, command, folder) from error
        shutil.rmtree(folder, ignore_errors=True)
        return result

    def check_names(self, names: Sequence[str], nuisance: Sequence[str] = ()) -> None:
        """Refuses a placeholder that is not among the prior's names, before anything is run."""
        if "rng" in names:
            raise ValueError("A Program cannot take a parameter named 'rng'. Rename it.")
        texts = [*self._command, *self._env.values(), *(text for text, _ in self._inputs.values())]
        known = [*names, "seed"]
        matches = (
            m for text in texts if isinstance(text, str) for m in _pattern(known).finditer(text)
        )
        used = {match[2] for match in matches if not match[1] and _is_ours(match, known)}
        if unused := [name for name in names if name not in used and name not in nuisance]:
            warnings.warn(
                f"The program is never given {shown(unused)}. Put {{{unused[0]}}} in its command "
                "or in a template.",
                stacklevel=4,
            )

    def ingredients(self) -> Iterator[Any]:
        """All that sets its result. A file in the command stands for its content."""
        yield self._inputs, self._env, self._output, self._parse
        for i, word in enumerate(self._command):
            file = Path(shutil.which(word) or word if i == 0 else word)
            if not ((i == 0 or file.is_absolute()) and os.path.isfile(file)):
                yield word
            elif (status := file.stat()).st_size > HASHED_BYTES:
                yield status.st_size, status.st_mtime
            else:
                yield hashlib.sha256(file.read_bytes()).digest()

    def _located(self, word: Any, first: bool) -> str | Path:
        """A file that the program needs, as a full path: the program runs in another folder."""
        if isinstance(word, os.PathLike):
            return Path(word).expanduser().absolute()
        word, path = str(word), Path(os.path.expanduser(str(word)))
        if word in (self._output, *self._inputs) or not os.path.isfile(path):
            return word
        is_program = first and (os.path.dirname(word) or not shutil.which(word))
        return path.absolute() if is_program or path.suffix.lower() in SCRIPTS else word

    def _read(self, folder: Path) -> Any:
        parse: Callable[..., Any] = self._parse or read_numbers
        takes = []
        with suppress(TypeError, ValueError):  # `float` has no signature.
            takes = list(inspect.signature(parse).parameters)
        if takes[:1] == ["folder"]:
            return parse(folder)
        text = decoded((folder / self._output).read_bytes())
        return parse(text, folder=folder) if "folder" in takes else parse(text)

    def _failure(
        self, what: str, command: list[str], folder: Path, status: int = 0
    ) -> ProgramError:
        lines = [f"{shlex.join(command):.300} {what}", f"Its files are kept in {folder}"]
        for word in command[1:]:
            if os.path.isfile(self._home / word) and not os.path.exists(folder / word):
                lines.append(f"It ran there. If it reads {word!r}, pass Path({word!r}).")
        # Many programs print their complaints on the standard output.
        ending = _end_of(folder / STDERR) or _end_of(folder / STDOUT)
        error = ProgramError("\n".join([*lines, ending]).rstrip())
        error.returncode = status
        return error


def _run(command: list[str], env: Mapping[str, str], folder: Path) -> int:
    """The exit status. Output goes to files: a pipe would wait for whatever the program left."""
    mark = Mark()
    env = {**os.environ, "PWD": os.fspath(folder), **env, **mark.environment()}
    source = folder / STDIN if (folder / STDIN).exists() else Path(os.devnull)
    with (
        source.open("rb") as stdin,
        (folder / STDOUT).open("wb") as stdout,
        (folder / STDERR).open("wb") as stderr,
    ):
        try:
            process = subprocess.Popen(
                command, stdin=stdin, stdout=stdout, stderr=stderr, cwd=folder, env=env
            )
        except OSError as error:
            shutil.rmtree(folder, ignore_errors=True)
            raise type(error)(
                f"{command[0]!r} cannot be started: {error.strerror}. Give the path of an "
                "executable file, or put its interpreter first, as in [sys.executable, 'model.py']."
            ) from error
    try:
        return process.wait()
    except BaseException:
        kill_trees([process.pid] if process.poll() is None else [])
        mark.kill()  # Ctrl-C may have ended the program already, and orphaned its children.
        process.wait()
        raise


def _end_of(file: Path) -> str:
    with suppress(OSError), file.open("rb") as stream:
        stream.seek(max(file.stat().st_size - KEPT_BYTES, 0))
        return stream.read().decode(errors="replace").strip()
    return ""


def _within(name: PathLike, what: str) -> str:
    """The name of a file in the scratch folder, which no two calls share."""
    path = PurePath(name)
    if path.anchor or ".." in path.parts or not path.parts:
        raise ValueError(
            f"{what} has the file {os.fspath(name)!r}. Give a name within the call's own folder, "
            "such as 'result.txt': calls run side by side."
        )
    return os.fspath(name)


def _template(source: PathLike | bytes) -> tuple[str | bytes, str]:
    """Its text and encoding. It is read now, so that workers elsewhere need not have the file."""
    if isinstance(source, os.PathLike):
        content = Path(source).expanduser().read_bytes()
        return content.decode(encoding := encoding_of(content)), encoding
    if not isinstance(source, str | bytes):
        raise TypeError(f"A template is {source!r:.60}. Pass its text, or its Path.")
    if isinstance(source, str) and os.path.isfile(source):
        raise ValueError(
            f"The template {source!r} is the name of a file. To read it, pass Path({source!r}); "
            "to write that very text, add a line end."
        )
    return source, "utf-8"


def _fill(template: str, values: Mapping[str, Any]) -> str:
    """`template` with the value for each `{name}` or `{name:8.3f}`, and `{word}` for `{{word}}`."""

    def replacement(match: re.Match[str]) -> str:
        escaped, name, spec = match.groups()
        if escaped:
            return f"{{{escaped}}}"
        return _text(name, values[name], spec or "") if _is_ours(match, values) else match[0]

    return _pattern(values).sub(replacement, template)


def _pattern(names: Collection[str]) -> re.Pattern[str]:
    word = "|".join([*sorted(map(re.escape, names), key=len, reverse=True), r"[^\W\d]\w*"])
    return re.compile(rf"\{{\{{((?:{word})(?::[^{{}}\s]*)?)\}}\}}|\{{({word}){FORMAT}\}}")


def _is_ours(match: re.Match[str], names: Collection[str]) -> bool:
    """It refuses one that looks like a slip of the pen, and leaves a shell's `${HOME}` alone."""
    if match[2] in names or match.string.endswith("$", 0, match.start()):
        return match[2] in names
    raise ValueError(
        f"The program has the placeholder {match[0]}, and there are values only for "
        f"{shown(list(names))}. Correct the name, or write {{{match[0]}}} to keep it as text."
    )


def _text(name: str, value: Any, spec: str) -> str:
    """By default, the fewest digits that give the same number back. A choice may be text."""
    if isinstance(value, str | os.PathLike):
        if spec:
            raise TypeError(f"The program got {name}={value!r:.60}, so write {{{name}}} alone.")
        return os.fspath(value)
    if isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype == float:
        return " ".join(_text(name, element, spec) for element in value)
    try:
        number = int(value) if isinstance(value, Integral) else float(value)
    except (TypeError, ValueError):
        raise TypeError(
            f"The program got {name}={value!r:.60}. It takes one number or text for each "
            "parameter, or a vector of floats for an array, so list no other choices."
        ) from None
    return format(round(number) if spec.endswith("d") else number, spec)
