"""The ``eciopf`` command: one module for each subcommand."""
