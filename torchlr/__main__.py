import sys

from torchlr.cli import main

if __name__ == "__main__":
    sys.exit(main())
