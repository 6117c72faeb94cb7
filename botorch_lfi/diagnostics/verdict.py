"""What a check reports, and the one verdict that a posterior's checks add up to."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

Grade = Literal["reliable", "rough", "unreliable"]


@dataclass(frozen=True)
class Check:
    """One diagnostic.

    Attributes:
        name: What it looks at.
        passed: Whether all is well.
        verdict: What it found.
        remedy: What to do if it failed, or about a note.
        grave: Whether it failed so badly that the posterior is unreliable, and not just rough.
        note: Whether it passed, but found something that is worth knowing.
        skipped: Whether it could not be made, which is a note too.
        caveat: Whether it says what the posterior is, which every verdict then repeats.
    """

    name: str
    passed: bool
    verdict: str
    remedy: str
    grave: bool = False
    note: bool = False
    skipped: bool = False
    caveat: bool = False

    def __str__(self) -> str:
        return self.verdict if self.passed and not self.note else f"{self.verdict} {self.remedy}"


@dataclass(frozen=True)
class Verdict:
    """How far to believe a posterior; printing it gives one paragraph.

    Attributes:
        grade: "reliable" if no check failed; "rough" if the posterior is likely to be in about
            the right place, but its details are not to be quoted; or else "unreliable".
        reason: The main one.
        advice: The one thing to do next.
    """

    grade: Grade
    reason: str
    advice: str

    def __str__(self) -> str:
        return f"Verdict: {self.grade}. {self.reason} {self.advice}"


class Diagnostics(tuple[Check, ...]):
    """A tuple of checks, with causes before their symptoms; printing it gives a report."""

    @property
    def passed(self) -> bool:
        """Whether every check passed. A note is no failure."""
        return all(check.passed for check in self)

    @property
    def verdict(self) -> Verdict:
        """From the first of the gravest failures."""
        caveats = "".join(f" {check.verdict}" for check in self if check.caveat)
        if failed := [check for check in self if not check.passed]:
            worst = max(failed, key=lambda check: check.grave)
            grade: Grade = "unreliable" if worst.grave else "rough"
            return Verdict(grade, worst.verdict + caveats, worst.remedy)
        if skipped := next((check for check in self if check.skipped), None):
            reason = f"The checks that were made passed. {skipped.verdict}{caveats}"
            return Verdict("reliable", reason, skipped.remedy)
        return Verdict("reliable", f"Every check passed.{caveats}", "Use the posterior.")

    def __repr__(self) -> str:
        marks = ("note" if c.note else "ok  " if c.passed else "FAIL" for c in self)
        lines = (f"{mark}  {c.name}: {c}" for mark, c in zip(marks, self, strict=True))
        return "\n".join([str(self.verdict), *lines])
