"""`vllm bench serve`, run by `python -m`, since the CPU build's `vllm` command fails to start."""

from fbserve.engine.environment import hide_broken_packages

if __name__ == "__main__":
    hide_broken_packages()

    from vllm.benchmarks import serve
    from vllm.utils.argparse_utils import FlexibleArgumentParser

    parser = FlexibleArgumentParser()
    serve.add_cli_args(parser)
    serve.main(parser.parse_args())
