"""From the findings to what a user reads: entries, tables in words, and states."""
