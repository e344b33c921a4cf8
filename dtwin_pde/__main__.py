import sys

from dtwin_pde.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
