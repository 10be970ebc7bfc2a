import sys
from pathlib import Path
from typing import Any

import click

from fbserve.cli.options import SIMULATED_REQUESTS, columns_option

_USAGE = "Give your line, as in: fbserve init -- vllm serve MODEL --max-model-len 32768"


@click.command("init", context_settings={"ignore_unknown_options": True, "allow_interspersed_args": False})
@click.option("--config", "path", type=click.Path(path_type=Path), help="vLLM's own YAML file.")
@click.option("--trace", metavar="LOG", help="Also propose the targets and classes that this traffic can meet.")
@click.option("--profile", help="The device for --trace: a shipped profile's name, or a file. By default, the model's.")
@click.option("--rate", type=click.FloatRange(1e-4, 1e6), help="Requests a second. By default, the log's own.")
@columns_option
@click.argument("words", nargs=-1, type=click.UNPROCESSED, metavar="[-- vllm serve MODEL [OPTIONS]]")
def command(
    path: Path | None, trace: str | None, profile: str | None, rate: float | None, columns: Any, words: tuple[str, ...]
) -> None:
    """Print the config for a `vllm serve` line, a script, a unit or vLLM's own YAML, with targets from a log."""
    from fbserve.config.profile import find_profile
    from fbserve.init.conversion import Draft

    if not trace and (profile or rate or columns):
        raise click.UsageError("--profile, --rate and --columns are for --trace. Give a log there.")
    if not (path or words or (trace and profile)):
        raise click.UsageError(f"{_USAGE}. With --trace, --profile can stand in for it." if trace else _USAGE)
    device = find_profile(profile) if profile else None
    if device and not (path or words):
        parallel = {"vllm": {"tensor_parallel_size": device.tensor_parallel}} if device.tensor_parallel > 1 else {}
        draft = Draft({"model": device.model, "slo": {}, **parallel}, [])
    else:
        draft = _converted(words, path)
    if trace:
        from fbserve.bench.workload import Workload
        from fbserve.init.proposal import profile_for, propose

        workload = Workload(trace, SIMULATED_REQUESTS, [rate] if rate else None, columns=columns)
        draft = propose(draft, workload, profile or profile_for(draft.config["model"]))
    else:
        draft.notes.append("Set 'slo' to the targets that you have promised, or let --trace LOG propose them.")
    click.echo(draft.text(), nl=False)
    for note in draft.shown if not sys.stdout.isatty() else ():
        click.echo(f"Note: {note}", err=True)


def _converted(words: tuple[str, ...], path: Path | None) -> Any:
    from fbserve.engine import environment
    from fbserve.init.conversion import convert, with_config_outside
    from fbserve.init.line import split_line

    line = split_line(words)
    environment.prepare_to_parse()
    from fbserve.engine.command_line import read_options  # vLLM reads the environment as it is imported

    options, dropped = read_options([*with_config_outside(line), *(("--config", str(path)) if path else ())])
    return convert(options, line._replace(notes=[*line.notes, *dropped]))
