"""`python -m demandzoo`."""

from demandzoo.cli import main

main(prog_name="demandzoo")
