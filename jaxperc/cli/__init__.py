"""The ``jaxperc`` command: its arguments, messages and exit codes.

It computes nothing itself. Each command is one call of the library, so Python can do all it does.

    main             the entry point, and how errors end a run
    commands         the commands, each with the names of its flags
    options          every flag's help, type and default
    display          messages, progress and tables on the terminal
    summaries        a book's totals, a fit's verdicts and a hardening, in sentences
"""
