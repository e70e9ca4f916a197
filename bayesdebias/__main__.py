"""``python -m bayesdebias`` runs the command line."""

from bayesdebias.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
