"""Run the command as ``python -m jaxperc``, which does the same as the ``jaxperc`` script."""

from jaxperc.cli.main import main

main()
