"""`dsdn agent` and `dsdn config`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from dsdn_core.errors import InputError
from dsdn_core.lean import import_without_extras

app = typer.Typer()
config_app = typer.Typer(no_args_is_help=True, help="Work with an agent's config file.")
app.add_typer(config_app, name="config")


@app.command(epilog="Example: dsdn agent --config /etc/dsdn/agent.yaml")
def agent(config: Annotated[Path, typer.Option(metavar="FILE", help="The agent's YAML config.")]) -> None:
    """Run the controller on this router. SIGHUP reloads the config; SIGTERM leaves the FIB in place."""
    import_without_extras()
    from dsdn_agent.agent import main

    main(config)


@config_app.command(epilog="Example: dsdn config check /etc/dsdn/agent.yaml")
def check(
    file: Annotated[Path, typer.Argument(help="The agent's YAML config.")],
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the config with its defaults filled in.")
    ] = False,
) -> None:
    """Check a config with the agent's own reader. Needs no agent."""
    from dsdn_agent.config import AgentConfig
    from dsdn_cli.terminal import say, warn
    from dsdn_core.config import load_config

    config = load_config(file, AgentConfig)
    if (tls := config.tls) and tls.ca and tls.cert and tls.key:
        from dsdn_agent.certificates import check_certificate

        try:
            check_certificate(config.router_id, tls.ca, tls.cert, tls.key)
        except InputError as error:
            # A config is often checked away from the router that has its key.
            warn(f"the agent could not use its `tls` files as they are here: {error}")
    if as_json:
        print(config.model_dump_json(by_alias=True, indent=2))
    else:
        say(f"{file} is a valid config for router {config.router_id}")


@config_app.command(epilog="Example: dsdn config schema > agent.schema.json")
def schema() -> None:
    """Print the config's JSON Schema, for editors."""
    from dsdn_agent.config import AgentConfig

    print(json.dumps(AgentConfig.model_json_schema(), indent=2))
