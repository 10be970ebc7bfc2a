import sys
from pathlib import Path
from typing import Any

import click

from fbserve.cli.options import SIMULATED_REQUESTS, columns_option

_USAGE = "Give --running if vLLM is running, or your line, as in: fbserve init -- vllm serve MODEL [OPTIONS]"


@click.command("init", context_settings={"ignore_unknown_options": True, "allow_interspersed_args": False})
@click.option(
    "--running",
    "pid",
    type=click.IntRange(0, 2**31 - 1),
    is_flag=False,
    flag_value=0,
    metavar="[PID]",
    help="Read the vLLM that is running on this machine. Its id is needed only if there are several.",
)
@click.option("--config", "path", type=click.Path(path_type=Path), help="vLLM's own YAML file.")
@click.option("--trace", metavar="LOG", help="Also propose the targets and classes that this traffic can meet.")
@click.option("--profile", help="The device for --trace: a shipped profile's name, or a file. By default, the model's.")
@click.option("--rate", type=click.FloatRange(1e-4, 1e6), help="Requests a second. By default, the log's own.")
@columns_option
@click.argument("words", nargs=-1, type=click.UNPROCESSED, metavar="[-- vllm serve MODEL [OPTIONS]]")
def command(
    pid: int | None,
    path: Path | None,
    trace: str | None,
    profile: str | None,
    rate: float | None,
    columns: Any,
    words: tuple[str, ...],
) -> None:
    """Print the config for a running vLLM, or for its line, script, unit or own YAML."""
    from fbserve.config.profile import find_profile
    from fbserve.init.conversion import Draft

    if not trace and (profile or rate or columns):
        raise click.UsageError("--profile, --rate and --columns are for --trace. Give a log there.")
    if pid is not None and (path or words):
        raise click.UsageError("--running takes the server's own arguments. Leave the line and --config out.")
    has_source = pid is not None or path or words
    if not (has_source or (trace and profile)):
        raise click.UsageError(f"{_USAGE}. With --trace, --profile can stand in for it." if trace else _USAGE)
    device = find_profile(profile) if profile else None
    if device and not has_source:
        draft = Draft({"model": device.model, "slo": {}, **device.as_config()}, [])
    else:
        draft = _converted(pid, words, path)
    if trace:
        from fbserve.bench.workload import Workload
        from fbserve.init.proposal import profile_for, propose

        workload = Workload(trace, SIMULATED_REQUESTS, [rate] if rate else None, columns=columns)
        draft = propose(draft, workload, profile or profile_for(draft.config))
    else:
        draft.notes.append("Set 'slo' to the targets that you have promised, or let --trace LOG propose them.")
    click.echo(draft.text(), nl=False)
    for note in draft.shown if not sys.stdout.isatty() else ():
        click.echo(f"Note: {note}", err=True)


def _converted(pid: int | None, words: tuple[str, ...], path: Path | None) -> Any:
    from fbserve.engine import environment
    from fbserve.init.conversion import convert, with_config_outside
    from fbserve.init.line import split_line
    from fbserve.init.running import running_line

    line = split_line(words) if pid is None else running_line(pid)
    environment.prepare_to_parse()
    from fbserve.engine.command_line import read_options  # vLLM reads the environment as it is imported

    options, dropped = read_options([*with_config_outside(line), *(("--config", str(path)) if path else ())])
    return convert(options, line._replace(notes=[*line.notes, *dropped]))
