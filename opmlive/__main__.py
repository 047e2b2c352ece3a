"""`python -m opmlive`."""

from opmlive.cli import main

if __name__ == "__main__":
    main()
