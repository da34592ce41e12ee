import sys

from benchmarks import draws_alone, growth, peers, scale, speed
from benchmarks.pages import hardware, markdown, rewrite

TABLES = {
    "speed": speed.costs,
    "passes": speed.passes,
    "ray": speed.on_ray,
    "scale": scale.projection,
    "startup": speed.startup,
    "peers": peers.beside_us,
    "growth": growth.growth,
    "big": growth.big_data,
    "reach": growth.reach,
    "draws": draws_alone.table,
}
PAGES = {"draws": "draws.md"}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(TABLES):
        sys.exit(f"no such table: {', '.join(unknown)}; choose from {', '.join(TABLES)}")
    rewrite("benchmarks.md", "hardware", hardware())
    for name in sys.argv[1:] or TABLES:
        rewrite(PAGES.get(name, "benchmarks.md"), name, markdown(list(TABLES[name]())))
