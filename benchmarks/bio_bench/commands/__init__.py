"""The subcommands of `bio-bench`, which are also the public functions of `bio_bench`."""
