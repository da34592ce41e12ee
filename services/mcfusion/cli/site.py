"""The commands of `mcfusion site`. Each imports what it needs when it is called."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mcfusion_core.errors import InvalidInput
from mcfusion_core.text import quoted, shown

if TYPE_CHECKING:
    from mcfusion.site.desk import Reply, Site
    from mcfusion_workers.sites.exchange import Mailbox

REFUSED, WAITING = 2, 3
"""Exit statuses."""

PolicyFile = Annotated[Path, typer.Argument(metavar="POLICY", help="The site's policy, as YAML.")]
StudyId = Annotated[str, typer.Argument(metavar="STUDY", help="Its id, or the start of that.")]

app = typer.Typer(
    help="Take part in studies without giving up any row.",
    no_args_is_help=True,
    rich_markup_mode=None,
)


@app.command()
def init(
    policy: PolicyFile,
    name: Annotated[str, typer.Option(help="By which studies will call this site.")],
    table: Annotated[
        list[str], typer.Option(metavar="NAME=FILE", help="A table to offer. It may be repeated.")
    ],
) -> None:
    """Write a commented policy, and make the site's secret key beside it."""
    from mcfusion.site.log import Log
    from mcfusion.site.policy import commented_policy

    tables = dict(_offered(one, policy.parent) for one in table)
    if len(tables) < len(table):
        raise InvalidInput("gives one name twice; give each table its own", "--table")
    text = commented_policy(name, tables)
    try:
        policy.parent.mkdir(parents=True, exist_ok=True)
        with policy.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InvalidInput(f"cannot write {shown(policy, 200)} ({error.strerror})") from None
    Log(policy.parent / name)
    typer.echo(f"Wrote {policy}. Read it through, and keep {name}.key beside it secret.", err=True)


def _offered(option: str, folder: Path) -> tuple[str, str]:
    """Its path starts at the working directory, or else already at the policy's folder."""
    name, _, path = option.partition("=")
    if not (name and path):
        raise InvalidInput(f"must be NAME=FILE, not {quoted(option)}", "--table")
    if Path(path).exists():
        return name, path if Path(path).is_absolute() else Path(
            os.path.relpath(path, folder)
        ).as_posix()
    if not (folder / path).exists():
        raise InvalidInput(f"there is no file {shown(path, 200)}; check the path", "--table")
    return name, path


@app.command()
def answer(
    policy: PolicyFile,
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where its requests are.")],
    approve: Annotated[bool, typer.Option("--approve", help="Approve their study.")] = False,
) -> None:
    """Answer the open requests in a folder, each with a reply and a page that shows it.

    For a study that is not yet approved, it shows the study, writes nothing and exits with 3.
    After a refusal it exits with 2.
    """
    from mcfusion.site.desk import AwaitsApproval, Site

    site = Site(policy)
    box = _mailbox(folder, site.policy.site)
    if not (rounds := _open_rounds(box)):
        typer.echo("Every request has its reply.", err=True)
    for round in rounds:
        raw = box.read(round, "request.json")
        try:
            reply = site.answer(raw, round)
        except AwaitsApproval as waiting:
            typer.echo(waiting.account)
            if not approve:
                typer.echo("\nNothing was sent. To approve the study, add --approve.", err=True)
                raise typer.Exit(WAITING) from None
            site.decide(waiting.study, approved=True)
            reply = site.answer(raw, round)
        box.write(round, "reply.html", reply.page.encode())
        box.write(round, "reply.json", reply.content)
        report(reply, round)
        path = box.path(round, "reply.json")
        typer.echo(f"Read {path.with_suffix('.html')}, and then send {path.name}.", err=True)
        if reply.refusal:
            raise typer.Exit(REFUSED)


def report(reply: Reply, round: int) -> None:
    """To the site's operator."""
    for text in reply.for_operator:
        lines = (shown(line, 2000) for line in text.splitlines())
        typer.echo("Not sent: " + "\n".join(lines), err=True)
    outcome = f"refused, by the rule {reply.refusal}" if reply.refusal else "answered"
    typer.echo(f"Round {round} is {outcome}.", err=True)


def _mailbox(folder: Path, site: str) -> Mailbox:
    """The whole exchange will do too."""
    from mcfusion_workers.sites.exchange import Mailbox

    for box in (Mailbox(folder), Mailbox(folder / site)):
        if box.rounds("request.json"):
            return box
    raise InvalidInput(f"there is no request such as 01.request.json in {shown(folder, 200)}")


def _open_rounds(box: Mailbox) -> list[int]:
    """With any that was refused, since the policy or the table may have been put right."""
    from mcfusion_workers.sites.messages import BadMessage, ReplyMessage, RequestMessage

    def is_open(round: int) -> bool:
        try:
            reply = ReplyMessage.read(box.read(round, "reply.json"))
            # A new study's request may have been saved over that of an old one.
            reply.check_answers(RequestMessage.read(box.read(round, "request.json")))
        except (FileNotFoundError, BadMessage):
            return True
        return bool(reply.refusal)

    return [*filter(is_open, box.rounds("request.json"))]


@app.command()
def studies(policy: PolicyFile) -> None:
    """Show the studies that are neither approved nor declined."""
    accounts = [waiting.account for waiting in _site(policy).undecided()]
    typer.echo("\n\n\n".join(accounts) or "No study is waiting for a decision.")


@app.command()
def approve(policy: PolicyFile, study: StudyId) -> None:
    """Approve a study that `mcfusion site studies` shows."""
    _site(policy).decide(study, approved=True)
    typer.echo("Approved.", err=True)


@app.command()
def decline(policy: PolicyFile, study: StudyId) -> None:
    """Decline a study, or withdraw from one. Its requests are refused from then on."""
    _site(policy).decide(study, approved=False)
    typer.echo("Declined.", err=True)


@app.command()
def log(policy: PolicyFile) -> None:
    """List every study, request and reply. It exits with 1 if the records have been changed."""
    entries = _site(policy).history()
    for entry in entries:
        round = f"round {entry.round}" if entry.round else ""
        typer.echo(
            f"{entry.time:%Y-%m-%d %H:%M:%S}Z  {entry.study:24}  {round:9} {entry.event:9} "
            f"{shown(entry.summary, 500)}"
        )
    seal = f" The last seal is {entries[-1].seal}." if entries else ""
    typer.echo(f"The log and the copies of its messages are intact.{seal}", err=True)


def _site(policy: Path) -> Site:
    from mcfusion.site.desk import Site

    return Site(policy)
