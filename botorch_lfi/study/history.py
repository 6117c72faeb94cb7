"""A study's progress, batch by batch."""

from dataclasses import dataclass

from ..storage.ledger import Event, Ledger


@dataclass(frozen=True)
class Batch:
    """One batch of points, and the state of the study when it was chosen.

    Attributes:
        evaluations: How many had finished.
        size: The number of points.
        uncertainty: As `posterior.uncertainty().relative`, from fewer points. It is `None` until
            there is a model, as are `mean` and `sd`. All three are renewed whenever the results
            have grown by 10%.
        mean: Rough posterior means.
        sd: Rough posterior standard deviations.
        simulating: The seconds of all its simulator calls, added up.
        fitting: Seconds.
        designing: Seconds.
        monitoring: Seconds spent on `uncertainty`.
        probabilities: Of each of a portfolio's rules, by name.
    """

    evaluations: int
    size: int
    uncertainty: float | None
    mean: list[float] | None
    sd: list[float] | None
    simulating: float
    fitting: float
    designing: float
    monitoring: float
    probabilities: dict[str, float]


def history_of(ledger: Ledger) -> list[Batch]:
    """Of every batch."""
    return [_batch(event, ledger) for event in ledger.batches]


def monitors(ledger: Ledger) -> list[Event]:
    """The measurements of the posterior, in order, with that at the end of the latest run."""
    found = [batch["monitor"] for batch in ledger.batches if "monitor" in batch]
    if ledger.verdict and (not found or ledger.verdict["size"] >= found[-1]["size"]):
        found.append(ledger.verdict)
    return found


def _batch(event: Event, ledger: Ledger) -> Batch:
    ids = [proposal["id"] for proposal in event["proposals"]]
    monitor, seconds = event.get("monitor", {}), event.get("seconds", {})
    return Batch(
        evaluations=event.get("finished", ids[0]),
        size=len(ids),
        uncertainty=monitor.get("uncertainty"),
        mean=monitor.get("mean"),
        sd=monitor.get("sd"),
        simulating=sum(ledger.evaluations[i].seconds for i in ids if i in ledger.evaluations),
        fitting=seconds.get("fitting", 0.0),
        designing=seconds.get("designing", 0.0),
        monitoring=seconds.get("monitoring", 0.0),
        probabilities=dict(event.get("design", {}).get("probabilities", {})),
    )
