"""The `elsewise` command."""
