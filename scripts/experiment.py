"""The same as `torchlr experiment`: python scripts/experiment.py configs/quick.toml"""

import sys

from torchlr.cli import main

if __name__ == "__main__":
    sys.exit(main(["experiment", *sys.argv[1:]]))
