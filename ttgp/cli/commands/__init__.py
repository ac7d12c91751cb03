"""The work of each command. `ttgp.cli.app` declares their flags, and imports one only when it runs."""
