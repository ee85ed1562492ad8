"""powderavg: the command line is the interface; every module here is internal."""

__version__ = "0.1.0"
