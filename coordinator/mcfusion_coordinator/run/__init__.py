"""One run of a job, wherever it runs: its driver, its progress and its journal."""
