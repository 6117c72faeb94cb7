"""The command line: a study through CSV files, for a scheduler; and a report from its journal."""
