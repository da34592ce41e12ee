"""Studies whose sites answer in this process, through the files of a real exchange."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from random import Random
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import expit

import mcfusion
from mcfusion.site.desk import Site
from mcfusion_workers.sites.exchange import Exchange
from mcfusion_workers.sites.messages import ReplyMessage, RequestMessage

HOSPITALS = ("leeds", "york", "hull")


def patients(site, rows=120):
    generator = np.random.default_rng([*site.encode()])
    age, treated = generator.normal(60, 10, rows).round(), generator.integers(2, size=rows)
    table = {"age": age, "treated": treated, "ward": generator.choice(["east", "west"], rows)}
    table["died"] = generator.binomial(1, expit((age - 62) / 15 - treated / 2))
    table["marker"] = generator.normal(age / 10 + treated)
    table["years"] = generator.exponential(np.exp(treated / 2))
    return pd.DataFrame(table)


def hospitals(folder, **rules):
    return Consortium(folder, {site: patients(site) for site in HOSPITALS}, rules)


def seeded_secrets(seed):
    """Keys and nonces decide the coins, so a statistical test must fix them."""
    return patch("secrets.token_bytes", Random(seed).randbytes)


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
        with seeded_secrets(name):
            self.sites[name].history()

    def job(self, formula, family="bernoulli", draws=4_000, **keys):
        entry = {"kind": "regression", "family": family, "formula": formula}
        entry |= {"sites": [*self.tables], "table": "patients"} | keys
        return {"sub_posteriors": [entry], "draws": draws, "seed": 1}

    def step(self, job):
        """The result, or else None once the next round's requests are written."""
        try:
            with seeded_secrets(0):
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

    def run_rounds(self, job, rounds):
        for _ in range(rounds):
            assert self.step(job) is None
            self.answer()

    def request(self, site, round):
        return RequestMessage.read(self.exchange.mailbox(site).read(round, "request.json"))

    def reply(self, site, round):
        return ReplyMessage.read(self.exchange.mailbox(site).read(round, "reply.json"))

    def sent(self):
        """All that has left the sites, as text."""
        paths = sorted(self.exchange.folder.glob("*/*.reply.*"))
        return "\n".join(path.read_text() for path in paths)


def rewritten(message, **changes):
    """With a digest that fits, as the program itself would have written it."""
    fields = {name: getattr(message, name) for name in type(message).model_fields}
    return type(message)(**fields | changes)
