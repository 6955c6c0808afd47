"""`dsdn drain` and `dsdn undrain`."""

from dsdn_cli import impact, terminal
from dsdn_cli.convergence import report
from dsdn_ops import phrases
from dsdn_ops.agents import Agents
from dsdn_ops.converge import converge
from dsdn_ops.drain import Drain, apply, preview, survey


async def run(agents: Agents, drain: Drain, dry_run: bool, wait_s: float, as_json: bool) -> None:
    agent, view = await survey(agents, drain.router, drain.neighbor)
    request = {
        "router": drain.router,
        "neighbor": drain.neighbor,
        "drained": not drain.lift,
        "dry_run": dry_run,
    }
    if dry_run:
        impact.print_dry_run(request, await preview(agent, view, drain), as_json)
        return
    origin = await apply(agents, drain)
    if pairs := [f"{source} → {target}" for source, target in drain.unavoidable_for(view)]:
        terminal.warn(f"these have no way round, and still cross what is drained: {phrases.some(pairs)}")
    convergence = await converge(agents, origin, drain.is_done, wait_s)
    if as_json:
        terminal.print_json(request | convergence._asdict())
    else:
        state = "in service" if drain.lift else "drained"
        report(convergence, f"{drain.subject} {'was already' if drain.is_done(view) else 'is'} {state}")
