"""`python -m dmoflow` is the `dmoflow` command."""

from dmoflow.cli import main

if __name__ == "__main__":
    main()
