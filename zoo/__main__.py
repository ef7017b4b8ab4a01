"""`python -m demandzoo`."""

from demandzoo.cli import main

if __name__ == "__main__":
    main(prog_name="demandzoo")
