"""The work of each command, as ``run(flags, executor)``. `ttgp.cli.flags` declares them."""
