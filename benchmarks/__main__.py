import sys

from benchmarks.pages import ROOT, hardware
from benchmarks.publishing import publish, write_headlines
from benchmarks.tables import TABLES

if __name__ == "__main__":
    known = {table.name: table for table in TABLES}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"no such table: {', '.join(unknown)}; choose from {', '.join(known)}")
    failed = [name for name in sys.argv[1:] or known if not publish(ROOT, known[name], hardware())]
    write_headlines(ROOT, TABLES)
    if failed:
        sys.exit(f"these tables failed, and keep their earlier figures: {' '.join(failed)}")
