"""The ``jaxperc`` command: its arguments, messages and exit codes.

It computes nothing itself. Each command is one call of the library, so Python can do all it does.

    main             the entry point, and how errors end a run
    claim_commands   check, fit and backtest
    book_commands    price, report, limits and harden
    options          every flag's help, and how a function's arguments become flags
    exit_codes       what each exit code means
    display          messages, progress and tables on the terminal
    summaries        a book's totals, a fit's verdicts and a hardening, in sentences
"""
