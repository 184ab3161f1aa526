"""`python -m htsm`."""

from htsm.cli import main

if __name__ == "__main__":
    main()
