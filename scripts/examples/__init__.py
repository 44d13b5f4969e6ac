"""Short studies to run, as ``python -m eciopf.scripts.examples.NAME``, and to copy."""
