"""`dsdn policy`: policy files."""

import json
from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer()
policy_app = typer.Typer(no_args_is_help=True, help="Check a policy file. `dsdn solve --policies` tries one.")
app.add_typer(policy_app, name="policy")


@policy_app.command(epilog="Example: dsdn policy check policies.yaml")
def check(
    file: Annotated[Path, typer.Argument(help="A YAML file of policies.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print the policies as they were read.")] = False,
) -> None:
    """Check a policy file. Needs no network, and so cannot know its routers and tags."""
    from dsdn_cli.terminal import say
    from dsdn_core.policies.model import load_policies
    from dsdn_ops import phrases

    rules = load_policies(file)
    if as_json:
        print(json.dumps({"version": rules.version, **json.loads(rules.encoded)}, indent=2))
    else:
        say(f"{file} is valid: {phrases.count(len(rules.policies), 'policy', 'policies')}")


@policy_app.command(epilog="Example: dsdn policy schema > policies.schema.json")
def schema() -> None:
    """Print the JSON Schema of a policy file, for editors."""
    from dsdn_core.policies.model import PolicySet

    print(json.dumps(PolicySet.model_json_schema(), indent=2))
