"""The command: arguments, messages and exit codes, and no logic."""
