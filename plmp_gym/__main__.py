"""`python -m plmp_gym` is the `plmp-gym` command."""

from plmp_gym.cli import main

if __name__ == "__main__":
    main()
