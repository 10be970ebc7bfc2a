from pathlib import Path

import click


@click.command("profile")
@click.option("--model", required=True, help="A name on Hugging Face, or a folder with the model's config.json.")
@click.option("--gpu", required=True, help="Such as a100, h100, h200, b200 or l40s.")
@click.option("--tp", type=click.Choice([1, 2, 4, 8]), default=1, show_default=True, help="GPUs in one rank.")
@click.option("-o", "--output", type=click.Path(path_type=Path), default="profile.yaml", show_default=True)
def command(model: str, gpu: str, tp: int, output: Path) -> None:
    """Write a profile from measured kernel times, for a GPU that you don't have yet."""
    from fbserve.bench.kernels import kernel_profile
    from fbserve.config.profile import save_profile
    from fbserve.files import check_writable

    check_writable(output)
    profile, credit = kernel_profile(model, gpu, tp)
    save_profile(profile, output, credit)
    stream, prefill = profile.timing.seconds(1, 1000), profile.timing.seconds(0, 0, [(2048, 0)])
    click.echo(
        f"{profile.model} on {profile.device}: {stream * 1e3:.1f} ms a token for one stream, "
        f"{2048 / prefill:,.0f} prompt tokens a second, and {profile.kv_tokens:,} tokens of KV cache.\n"
        "These are sums of kernel times, with an assumed launch time, so a real server may be somewhat slower.\n"
        f"Wrote {output}. Give it to 'fbserve simulate --profile', or name it under 'emulate:' in a config."
    )
