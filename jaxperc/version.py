"""The package's version, in a module that imports nothing, so that the build can read it too."""

__version__ = "0.2.0"
