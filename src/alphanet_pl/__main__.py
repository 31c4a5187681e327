"""`python -m alphanet_pl`, which is the `alphanet-pl` command."""

from alphanet_pl.cli.main import console

if __name__ == "__main__":
    console()
