"""The names of `fastpm.main`."""

from .dropin.script import Config, main

__all__ = ["Config", "main"]

if __name__ == "__main__":
    main()
