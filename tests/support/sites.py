"""Studies whose sites answer in this process, through the files of a real exchange."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import mcfusion
from mcfusion.site.desk import Site
from mcfusion_workers.sites.exchange import Exchange


def write_policy(folder, name, table, **rules):
    """The site's own folder, with its table. It approves every study unless told otherwise."""
    (home := folder / name).mkdir(parents=True, exist_ok=True)
    table.to_csv(home / "private-rows.csv", index=False)
    policy = {"site": name, "tables": {"patients": "private-rows.csv"}, "approve": "all"} | rules
    (home / "policy.yaml").write_text(json.dumps(policy))
    return home / "policy.yaml"


@dataclass
class Consortium:
    folder: Path
    tables: dict
    rules: dict = field(default_factory=dict)

    def __post_init__(self):
        self.exchange = Exchange(self.folder / "exchange")
        self.sites = {}
        for name in self.tables:
            self.set_rules(name)

    def set_rules(self, name, **rules):
        policy = write_policy(self.folder / "sites", name, self.tables[name], **self.rules | rules)
        self.sites[name] = Site(policy)

    def job(self, formula, family="bernoulli", draws=4_000, **keys):
        entry = {"kind": "regression", "family": family, "formula": formula}
        entry |= {"sites": [*self.tables], "table": "patients"} | keys
        return {"sub_posteriors": [entry], "draws": draws, "seed": 1}

    def step(self, job):
        """The result, or else None once the next round's requests are written."""
        try:
            return mcfusion.fuse(job, local=True, progress=False, exchange=self.exchange.folder)
        except mcfusion.WaitingForSites:
            return None

    def answer(self):
        for name, site in self.sites.items():
            box = self.exchange.mailbox(name)
            for round in box.open_rounds():
                reply = site.answer(box.read(round, "request.json"), round)
                box.write(round, "reply.html", reply.page.encode())
                box.write(round, "reply.json", reply.content)

    def run(self, job):
        while (result := self.step(job)) is None:
            self.answer()
        return result

    def sent(self):
        """All that has left the sites, as text."""
        paths = sorted(self.exchange.folder.glob("*/*.reply.*"))
        return "\n".join(path.read_text() for path in paths)
