"""The entry point of `python -m bio_bench`."""

from bio_bench.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
