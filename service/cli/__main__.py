"""Lets the supervisor start a role with the interpreter that it runs on."""

from service.cli.main import main

main()
