from pathlib import Path
from typing import Any

import click


def _print_list(context: click.Context, _: object, wanted: bool) -> None:
    if not wanted:
        return
    from fbserve.config.profile import shipped_names
    from fbserve.kernels import catalog

    click.echo(f"Profiles that ship with fbserve: {', '.join(shipped_names())}.")
    catalog.require_package()
    with catalog.quiet():
        click.echo(f"\nFor --gpu: {', '.join(catalog.known_gpus())}.")
        click.echo("\nFor --model, beside folders with a config.json:\n  " + "\n  ".join(catalog.known_models()))
    context.exit()


@click.command("profile")
@click.option("--model", required=True, help="A name on Hugging Face, or a folder with the model's config.json.")
@click.option("--gpu", required=True, help="Such as a100, h100, h200, b200 or l40s.")
@click.option("--tp", type=click.Choice([1, 2, 4, 8]), default=1, show_default=True, help="GPUs in one rank.")
@click.option(
    "--ranks", type=click.IntRange(1, 256), default=1, help="Of an expert model: those that share its experts."
)
@click.option("--expert-parallel", is_flag=True, help="Each GPU holds whole experts, and not a slice of every one.")
@click.option(
    "--kv-dtype",
    type=click.Choice(["auto", "bfloat16", "fp8"], case_sensitive=False),
    default="auto",
    help="The KV cache's type. By default vLLM's: 16 bits, unless the checkpoint asks for FP8.",
)
@click.option(
    "--link-gb-per-s",
    type=click.FloatRange(0.1, 10_000),
    help="How fast the GPUs reach each other, if that is slower than in a server built for them, as over PCIe.",
)
@click.option(
    "--list", is_flag=True, is_eager=True, expose_value=False, callback=_print_list, help="Name the GPUs and models."
)
@click.option("-o", "--output", type=click.Path(path_type=Path), default="profile.yaml", show_default=True)
def command(output: Path, **wanted: Any) -> None:
    """Write a profile from measured kernel times, for a GPU that you don't have yet."""
    from fbserve.config.profile import save_profile
    from fbserve.files import check_writable
    from fbserve.kernels.profile import Wanted, kernel_profile

    check_writable(output)
    profile, credit = kernel_profile(Wanted(**wanted))
    save_profile(profile, output, credit)
    timing = profile.timing
    stream, prefill = (timing.together([part]) for part in (timing.part(1, 1000), timing.part(0, 0, [(2048, 0)])))
    each = f", on each of {profile.ranks} ranks" if profile.ranks > 1 else ""
    click.echo(
        f"{profile.model} on {profile.device}{each}: {stream * 1e3:.1f} ms a token for one stream, "
        f"{2048 / prefill:,.0f} prompt tokens a second, and {profile.kv_tokens:,} tokens "
        f"of {profile.kv_dtype} KV cache.\n"
        "These are sums of kernel times, with an assumed launch time, so a real server may be somewhat slower.\n"
        f"Wrote {output}. Give it to 'fbserve simulate --profile', or name it under 'emulate:' in a config."
    )
