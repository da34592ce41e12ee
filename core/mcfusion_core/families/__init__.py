"""One file for each family, named as jobs name it. docs/architecture.md shows how to add one."""
