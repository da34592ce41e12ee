"""A study over HTTPS, whose sites are those of docker-compose.yml on hosts that only dial out.

Run as a script in `namespaces.isolated`. It kills a site and the server, and writes what it saw.
"""

import json
import re
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from compose_hosts import ADDRESSES, Host, lay_network, shell

from mcfusion import Client, FusionError
from mcfusion.site.desk import Site
from mcfusion.site.link import Link
from mcfusion_workers.sites.messages import ReplyMessage
from support.paths import ROOT
from support.serving import TOKEN, Server, until

HOSTS = {"rotterdam": "site-a", "gbsg": "site-b"}
ADDRESS, PORT = ADDRESSES["outside"], 8443
LISTENER = "import socket; s = socket.create_server(('', 9000)); print(flush=True); input()"


def on(host):
    return ["nsenter", f"--net=/run/netns/{host}"]


def close_to_callers(host):
    """The host can then send packets only to the server's port, and so answer no caller."""
    rule = f"{' '.join(on(host))} ip rule add"
    shell(f"{rule} pref 1 ipproto tcp dport {PORT} lookup main; {rule} pref 2 blackhole")


def accepts_a_connection(host):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*on(host), sys.executable, "-Sc", LISTENER], **pipes) as listener:
        listener.stdout.readline()
        try:
            with suppress(OSError), socket.create_connection((ADDRESSES[host], 9000), 0.5):
                return True
            return False
        finally:
            listener.kill()


def make_certificate(folder):
    shell(
        f"cd {folder}; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes "
        f"-subj /CN=test -addext subjectAltName=IP:{ADDRESS} -keyout key.pem -out cert.pem"
    )
    return {"tls_cert": folder / "cert.pem", "tls_key": folder / "key.pem"}


def start_site(folder, name, server, token):
    (folder / HOSTS[name] / "state").mkdir(parents=True)
    (folder / HOSTS[name] / "data").mkdir()
    shutil.copy(ROOT / "examples/data/breast.csv", folder / HOSTS[name] / "data")
    target = f"{server.url} --ca {folder / 'cert.pem'}"
    return Host(folder, HOSTS[name], name, SERVER=target, MCFUSION_SITE_TOKEN=token)


def output_of(site):
    output = (site.folder / "log").read_text()
    assert site.process.poll() is None, output
    return output


def approve(site):
    shown = until(lambda: re.search(r"site approve (\S+) (\w+)", output_of(site)), "the account")
    Site(site.folder / "state" / shown[1]).decide(shown[2], approved=True)


def play(folder):
    seen = {}
    lay_network()
    seen["open before"] = accepts_a_connection("site-a")
    for host in HOSTS.values():
        close_to_callers(host)
    seen["open after"] = [accepts_a_connection(host) for host in HOSTS.values()]
    settings = {"host": ADDRESS, "port": PORT, "token": TOKEN, "max_running": 1, "check_seconds": 0}
    with Server(folder, **settings | make_certificate(folder)) as server:
        enrolled = (server.http.post("/v1/sites", json={"name": name}).json() for name in HOSTS)
        tokens = {site["name"]: site["token"] for site in enrolled}
        first, second = (start_site(folder, name, server, tokens[name]) for name in HOSTS)
        job_id = server.submit(json.loads((folder / "job.json").read_text()))

        approve(first)
        until(lambda: "Round 1 is answered" in output_of(first), "the first reply")
        first.kill()
        approve(second)
        one_left = {"round": 2, "sites": ["rotterdam"], "refused": []}
        until(lambda: server.status(job_id)["waiting_for"] == one_left, "the second round")
        server.stop(signal.SIGKILL)
        server.start()
        seen["after the restart"] = server.status(job_id)["waiting_for"]

        def send(site, round, content):
            headers = {"Authorization": f"Bearer {tokens[site]}"}
            route = f"/v1/site/replies/{job_id}/{round}"
            return server.http.post(route, content=content, headers=headers).status_code

        exchange = server.state / "jobs" / job_id / "exchange"
        earlier = (exchange / "rotterdam" / "01.reply.json").read_bytes()
        seen["replies"] = {
            "repeated": send("rotterdam", 1, earlier),
            "replayed": send("rotterdam", 2, earlier),
            "with another's token": send("gbsg", 1, earlier),
            "oversized": send("rotterdam", 2, bytes(ReplyMessage.max_bytes + 1)),
        }
        try:
            Link(server.url, tokens["rotterdam"]).inbox(None, 0)
        except FusionError as error:
            seen["without the CA"] = str(error)
        try:
            Client(server.url, TOKEN).sites()
        except FusionError as error:
            seen["a client without the CA"] = str(error)

        first.start()
        seen["state"] = server.wait(job_id)
        seen["result"] = server.fetch(job_id, "result").json()
        server.draws(job_id).to_csv(folder / "draws.csv", index=False)
        seen["listening"] = subprocess.check_output([*on(second.name), "ss", "-Hltu"], text=True)
        server.http.delete("/v1/sites/gbsg")
        seen["revoked"] = [second.process.wait(60), (second.folder / "log").read_text()]
        first.kill()
    seen["server's log"] = server.log
    (folder / "seen.json").write_text(json.dumps(seen))


if __name__ == "__main__":
    play(Path(sys.argv[1]))
