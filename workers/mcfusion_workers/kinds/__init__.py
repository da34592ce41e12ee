"""One loader for each kind of entry."""
