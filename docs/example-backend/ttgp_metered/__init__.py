"""An example ttgp backend: a toy array library, and the plugin that connects it."""
