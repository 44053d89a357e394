import sys

from mltorch._cli import main

if __name__ == "__main__":
    sys.exit(main())
