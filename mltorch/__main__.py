import sys

from mltorch._cli import script

if __name__ == "__main__":
    sys.exit(script())
