"""What a study raises if its journal cannot be used."""

from ..storage.journal import JournalError

__all__ = ["JournalError"]
