import sys
from pathlib import Path

import click


@click.command("init", context_settings={"ignore_unknown_options": True, "allow_interspersed_args": False})
@click.option("--config", "path", type=click.Path(path_type=Path), help="vLLM's own YAML file.")
@click.argument("words", nargs=-1, type=click.UNPROCESSED, metavar="[-- vllm serve MODEL [OPTIONS]]")
def command(path: Path | None, words: tuple[str, ...]) -> None:
    """Print the config for a `vllm serve` line, or for vLLM's own YAML."""
    from fbserve.config.conversion import convert, split_line
    from fbserve.engine import environment

    if not (path or words):
        raise click.UsageError("Give your line, as in: fbserve init -- vllm serve MODEL --max-model-len 32768")
    line = split_line(words)
    environment.prepare_to_parse()
    from fbserve.engine.command_line import read_options  # vLLM reads the environment as it is imported

    options, dropped = read_options([*line.words, *(("--config", str(path)) if path else ())])
    text, notes = convert(options, line._replace(notes=[*line.notes, *dropped]))
    click.echo(text, nl=False)
    for note in notes if not sys.stdout.isatty() else ():
        click.echo(f"Note: {note}", err=True)
