"""``python -m torchseq``."""

from torchseq.cli import main

if __name__ == "__main__":
    main()
