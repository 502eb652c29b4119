"""One module for each command: a docstring, `configure(parser)` and `execute(args)`.

They import the library inside `execute`, so that `dpopf --help` stays quick.
"""
