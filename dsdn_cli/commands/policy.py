"""`dsdn policy`: what the paths of some traffic must be."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dsdn_cli.agent_options import AgentOptions
from dsdn_cli.options import (
    CONVERGE_S,
    AsOperator,
    ConvergeWait,
    DryRun,
    Json,
    examples,
    router_option,
    with_agent_options,
    with_agents,
)

if TYPE_CHECKING:
    from dsdn_ops.agents import Agents

app = typer.Typer()
policy_app = typer.Typer(
    no_args_is_help=True,
    help="Say what the paths of some traffic must be, for the whole network.",
    epilog=examples("dsdn policy apply policies.yaml --dry-run", "dsdn policy get > policies.yaml"),
)
app.add_typer(policy_app, name="policy")

File = Annotated[Path, typer.Argument(help="A YAML file of policies.", show_default=False)]
Through = Annotated[str | None, router_option("--router", "The router to ask. Any one will do.")]


@policy_app.command(
    epilog=examples("dsdn policy apply policies.yaml --dry-run", "dsdn policy apply policies.yaml")
)
@with_agent_options
async def apply(
    options: AgentOptions,
    file: File,
    replaces: Annotated[
        str | None,
        typer.Option(metavar="VERSION", help="Refuse unless this is the latest.", show_default="the file's"),
    ] = None,
    dry_run: DryRun = False,
    router: Through = None,
    operator: AsOperator = None,
    wait: ConvergeWait = CONVERGE_S,
    json: Json = False,
) -> None:
    """Replace the network's policies, and wait until it has programmed them."""
    from dsdn_cli.agents import connect
    from dsdn_cli.policy import Change, open_book
    from dsdn_core.policies.model import load_policies

    rules = load_policies(file)
    async with connect(options) as agents:
        book = await open_book(agents, router)
        book.require_fresh(replaces or rules.replaces)
        await Change(rules, False, dry_run, operator, wait, json).make(agents, book)


@policy_app.command(epilog=examples("dsdn policy get > policies.yaml", "dsdn policy get 3"))
@with_agents
async def get(
    agents: "Agents",
    version: Annotated[
        str | None, typer.Argument(help="As in `show policies`.", show_default="the latest")
    ] = None,
    router: Through = None,
    json: Json = False,
) -> None:
    """Print the network's policies as a file, to edit and apply."""
    from dsdn_cli.policy import open_book
    from dsdn_cli.terminal import print_json
    from dsdn_core.config import to_yaml

    book = await open_book(agents, router)
    document = (await book.rules(book.find(version))).as_document(book.find(None).label)
    if json:
        print_json(document)
    else:
        print(to_yaml(document), end="")


@policy_app.command(epilog=examples("dsdn policy diff policies.yaml", "dsdn policy diff --from 3"))
@with_agents
async def diff(
    agents: "Agents",
    file: Annotated[Path | None, typer.Argument(help="Without one, the last change is shown.")] = None,
    since: Annotated[
        str | None, typer.Option("--from", metavar="VERSION", help="Compare with this one.")
    ] = None,
    router: Through = None,
) -> None:
    """Show how a file differs from the network's policies."""
    from dsdn_cli.policy import open_book, print_difference

    await print_difference(await open_book(agents, router), file, since)


@policy_app.command(epilog=examples("dsdn policy rollback", "dsdn policy rollback --to 3 --dry-run"))
@with_agents
async def rollback(
    agents: "Agents",
    to: Annotated[
        str | None,
        typer.Option(metavar="VERSION", help="As in `show policies`.", show_default="the one before"),
    ] = None,
    dry_run: DryRun = False,
    router: Through = None,
    operator: AsOperator = None,
    wait: ConvergeWait = CONVERGE_S,
    json: Json = False,
) -> None:
    """Apply an earlier version again, as a new one."""
    from dsdn_cli.policy import Change, open_book

    book = await open_book(agents, router)
    edition = book.find(to) if to else book.previous()
    is_off = edition is not None and edition.off
    await Change(await book.rules(edition), is_off, dry_run, operator, wait, json).make(agents, book)


@policy_app.command(epilog=examples("dsdn policy off --dry-run", "dsdn policy off"))
@with_agents
async def off(
    agents: "Agents",
    dry_run: DryRun = False,
    router: Through = None,
    operator: AsOperator = None,
    wait: ConvergeWait = CONVERGE_S,
    json: Json = False,
) -> None:
    """Suspend every policy, also those that drop. They are kept for `policy on`."""
    from dsdn_cli.policy import Change, open_book

    book = await open_book(agents, router)
    await Change(await book.rules(book.find(None)), True, dry_run, operator, wait, json).make(agents, book)


@policy_app.command(epilog=examples("dsdn policy on"))
@with_agents
async def on(
    agents: "Agents",
    dry_run: DryRun = False,
    router: Through = None,
    operator: AsOperator = None,
    wait: ConvergeWait = CONVERGE_S,
    json: Json = False,
) -> None:
    """Obey the suspended policies again."""
    from dsdn_cli.policy import Change, open_book

    book = await open_book(agents, router)
    await Change(await book.rules(book.find(None)), False, dry_run, operator, wait, json).make(agents, book)


@policy_app.command(epilog=examples("dsdn policy check policies.yaml"))
def check(
    file: File,
    as_json: Annotated[bool, typer.Option("--json", help="Print the policies as they were read.")] = False,
) -> None:
    """Check a policy file. Needs no network, and so cannot know its routers and tags."""
    from dsdn_cli.terminal import say
    from dsdn_core.policies.model import load_policies
    from dsdn_ops import phrases

    rules = load_policies(file)
    if as_json:
        print(json.dumps(rules.as_document(), indent=2))
    else:
        say(f"{file} is valid: {phrases.count(len(rules.policies), 'policy', 'policies')}")


@policy_app.command(epilog=examples("dsdn policy schema > policies.schema.json"))
def schema() -> None:
    """Print the JSON Schema of a policy file, for editors."""
    from dsdn_core.policies.model import PolicySet

    print(json.dumps(PolicySet.model_json_schema(), indent=2))
