"""The journal and the saved posterior. docs/storage.md has their formats."""
