import sys

from benchmarks.pages import ROOT, hardware, markdown
from benchmarks.publishing import write_headlines, write_table
from benchmarks.tables import TABLES

if __name__ == "__main__":
    known = {table.name: table for table in TABLES}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"no such table: {', '.join(unknown)}; choose from {', '.join(known)}")
    for name in sys.argv[1:] or known:
        rows = list(known[name].measure())
        print(f"{markdown(rows)}\n", flush=True)
        write_table(ROOT, known[name], rows, hardware())
        write_headlines(ROOT, TABLES)
